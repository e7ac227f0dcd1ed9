"""Models of stock PyTorch Geometric layers, which geometric-port.js ports. A case is words joined by "+".

Usage: geometric_references.py CASE                   trains it
       geometric_references.py FOLDER STEPS CASE...   records FOLDER/CASE, and writes FOLDER/graphs.json
"""

import json
import random
import sys
from pathlib import Path

import torch
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GATConv, GCNConv, GINConv, GraphConv, SAGEConv, global_mean_pool

WIDTH, HIDDEN, CLASSES = 5, 6, 3


def make_graph(nodes, shape, seed):
    """The edges are in no order. A directed graph has a node that receives nothing."""
    draw = random.Random(seed)
    pairs = [[u, v] for u in range(nodes) for v in range(1, nodes) if u != v and draw.random() < 2.5 / nodes]
    if shape == "undirected":
        pairs = [list(pair) for pair in sorted({(u, v) for pair in pairs for u, v in (pair, pair[::-1])})]
    pairs += [[1, 1], [4, 4]] if shape == "looped" else []
    draw.shuffle(pairs)
    return {
        "x": [[round(draw.gauss(0, 1), 2) for _ in range(WIDTH)] for _ in range(nodes)],
        "edges": pairs,
        "weights": [round(draw.uniform(0.2, 2), 2) for _ in pairs],
        "y": [draw.randrange(CLASSES) for _ in range(nodes)],
    }


GRAPHS = {shape: [make_graph(24, shape, 1)] for shape in ("undirected", "directed", "looped")}
GRAPHS["batch"] = [make_graph(nodes, "directed", nodes) for nodes in (7, 11, 6)]


def data_of(case):
    def convert(graph):
        edges, weights = torch.tensor(graph["edges"]).T, torch.tensor(graph["weights"])
        order = torch.arange(len(weights)).roll(5 if "shuffled" in case else 0)
        edges, weights = edges[:, order], weights if "stale-weights" in case else weights[order]
        if "rewired" in case:  # every degree stays as it is
            edges[1, [0, 1]] = edges[1, [1, 0]]
        y = torch.tensor(graph["y"][:1] if "pooled" in case else graph["y"])
        return Data(torch.tensor(graph["x"]), edges, y=y, edge_weight=weights if "weighted" in case else None)

    graphs = [convert(graph) for graph in GRAPHS[next((one for one in GRAPHS if one in case), "undirected")]]
    return Batch.from_data_list(graphs) if "batch" in case else graphs[0]


def layer(case, width, units, is_last):
    options = {"flow": "target_to_source"} if is_last and "backwards" in case else {}
    if is_last and "max" in case:
        options["aggr"] = "max"
    if "gcn" in case:
        return GCNConv(width, units, add_self_loops=not (is_last and "no-loops" in case), **options)
    if "sage" in case:
        return (GraphConv if "weighted" in case else SAGEConv)(width, units, **options)
    if "gin" in case:
        network = torch.nn.Sequential(torch.nn.Linear(width, 7), torch.nn.ReLU(), torch.nn.Linear(7, units))
        return GINConv(network, train_eps="eps" in case, **options)
    if "dropout" in case:
        options["dropout"] = 0.25
    heads = 2 if "heads" in case else 1
    return GATConv(width, units if is_last else units // heads, heads, concat=not is_last, **options)


class Net(torch.nn.Module):
    def __init__(self, case):
        super().__init__()
        self.case = case
        self.conv1, self.conv2 = layer(case, WIDTH, HIDDEN, False), layer(case, HIDDEN, CLASSES, True)

    def forward(self, data):
        graph = [data.edge_index, *([data.edge_weight] if "weighted" in self.case else [])]
        hidden = self.conv1(data.x, *graph).relu()
        rows = self.conv2(torch.nn.functional.dropout(hidden, 0.5) if "dropout" in self.case else hidden, *graph)
        return global_mean_pool(rows, data.batch) if "pooled" in self.case else rows


def train(name):
    case = set(name.split("+"))
    torch.manual_seed(0)
    net, data = Net(case), data_of(case)
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(3):
        optimizer.zero_grad()
        rows = slice(1) if "masked" in case else slice(None)
        torch.nn.functional.cross_entropy(net(data)[rows], data.y[rows]).backward()
        optimizer.step()


if __name__ == "__main__" and len(sys.argv) > 2:
    import mg_align

    folder, steps, names = Path(sys.argv[1]), sys.argv[2], sys.argv[3:]
    sys.argv[1:] = []  # a manifest has the command
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "graphs.json").write_text(json.dumps(GRAPHS))
    for one in names:
        mg_align.start(str(folder / one), level="replay", steps=steps)
        train(one)
        mg_align.stop()
    packages = f"{Path(torch.__file__).parents[1]}/"  # a run names the files that call each layer
    for file in [*folder.rglob("manifest.json"), *folder.rglob("statistic.csv")]:
        file.write_bytes(file.read_bytes().replace(packages.encode(), b"").replace(sys.executable.encode(), b"python"))
elif __name__ == "__main__":
    train(sys.argv[1])
