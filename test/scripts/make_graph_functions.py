"""What tf_geometric's functions give, and a small data set in PPI's files with what its reader makes of it.

Usage: make_graph_functions.py FOLDER. The real PPI files are from before NetworkX renamed "links" to "edges", so the
reader is told the old name.
"""

import functools
import json
import os
import sys
import types
from pathlib import Path

os.environ["TF_USE_LEGACY_KERAS"] = "1"

import networkx as nx
import numpy as np
import tensorflow as tf
import tf_geometric as tfg
import tf_sparse

out, rng = Path(sys.argv[1]), np.random.default_rng(0)


def drawn(*shape):
    return np.float32(rng.integers(-16, 16, shape) / 8)


x, kernel, bias = tf.constant(drawn(7, 3)), tf.constant(drawn(3, 2)), tf.constant(drawn(2))
index, weight = np.int32(rng.integers(0, 6, (2, 12))), np.abs(drawn(12)) + 0.5
found = {"x": x, "kernel": kernel, "bias": bias, "index": index, "weight": weight, "gcn": [], "topk": []}
for ours, theirs in [
    ({}, {}),
    ({"activation": "relu", "improved": True}, {"activation": tf.nn.relu, "improved": True}),
    ({"sym": False, "renorm": False}, {"sym": False, "renorm": False}),
    ({"norm": "left", "addSelfLoop": False}, {"norm": "left", "add_self_loop": False}),
    ({"norm": "right"}, {"norm": "right"}),
]:
    with tf.GradientTape() as tape:
        tape.watch([x, kernel, bias])
        result = tfg.nn.gcn(x, tf_sparse.SparseMatrix(index, weight, [7, 7]), kernel, bias, **theirs)
        loss = tf.reduce_sum(result**2)
    gradients = [tf.convert_to_tensor(one) for one in tape.gradient(loss, [x, kernel, bias])]
    found["gcn"].append({"options": ours, "result": result, "gradients": gradients})
found["propagated"] = tfg.nn.gcn(x, tf_sparse.SparseMatrix(index, shape=[7, 7]), None)

groups, scores = np.int32(rng.permutation([0] * 5 + [1] + [3] * 10)), np.float32(rng.integers(0, 5, 16))
found.update(groups=groups, scores=scores)
for quota in [{"k": 2}, {"k": 7}, {"ratio": 0.6}, {"ratio": 0.3}, {"ratio": 1}]:
    found["topk"].append({"quota": quota, "result": tfg.nn.topk_pool(groups, scores, **quota)})

found["aggregated"] = tfg.nn.aggregate_neighbors(x, index, weight)
found["differences"] = tfg.nn.aggregate_neighbors(
    x,
    index,
    weight,
    mapper=lambda own, neighbour, edge_weight: (neighbour - own) * edge_weight[:, None],
    reducer=tfg.nn.mean_reducer,
    updater=tfg.nn.identity_updater,
)

ppi = out / "ppi"
ppi.mkdir(exist_ok=True)
for split, ids in {"train": [1] * 4 + [2] * 3, "valid": [21] * 3 + [22] * 2, "test": [23] * 4}.items():
    graph = nx.DiGraph() if split == "train" else nx.Graph()
    graph.add_nodes_from(range(len(ids)))
    # With loops, links in one direction and in both, and links between two graphs.
    graph.add_edges_from((node, node + 1) for node in range(len(ids) - 1))
    graph.add_edges_from(rng.integers(0, len(ids), (5, 2)).tolist() + [[1, 1], [1, 0]])
    (ppi / f"{split}_graph.json").write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    np.save(ppi / f"{split}_graph_id.npy", np.int64(ids))
    np.save(ppi / f"{split}_feats.npy", rng.normal(size=(len(ids), 2)))
    np.save(ppi / f"{split}_labels.npy", rng.integers(0, 2, (len(ids), 3)))
nx.json_graph.node_link_graph = functools.partial(nx.node_link_graph, edges="links")
found["ppi"] = [
    [{"x": one.x, "y": one.y, "edges": np.transpose(one.edge_index)} for one in split]
    for split in tfg.datasets.PPIDataset.process(types.SimpleNamespace(raw_root_path=str(ppi)))
]
(out / "functions.json").write_text(json.dumps(found, default=lambda value: np.asarray(value).tolist()))
