"""Writes PyTorch Geometric's weights for two layers of each kind, and what they compute.

Usage: geometric_twins.py FOLDER
"""

import json
import sys
from pathlib import Path

import torch
import torch_geometric.nn as geometric
from torch import nn

WIDTH = 3
LAYERS = {
    "gcn": lambda: geometric.GCNConv(WIDTH, WIDTH),
    "sage": lambda: geometric.SAGEConv(WIDTH, WIDTH),
    "sum": lambda: geometric.GraphConv(WIDTH, WIDTH),
    "gat": lambda: geometric.GATConv(WIDTH, WIDTH),
    "gin": lambda: geometric.GINConv(
        nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH)), train_eps=True
    ),
}

folder = Path(sys.argv[1])
torch.manual_seed(0)
torch.set_grad_enabled(False)
x = torch.randn(4, WIDTH)
edges = torch.tensor([[0, 1, 1, 2, 1, 3, 2, 3], [1, 0, 2, 1, 3, 1, 3, 2]])
states, outputs = {}, {}
for kind, make in LAYERS.items():
    model = nn.ModuleDict({"conv1": make(), "conv2": make()})
    for parameter in model.parameters():
        parameter.normal_(0, 0.7)
    states[kind] = model.state_dict()
    outputs[kind] = model.conv2(model.conv1(x, edges), edges).flatten().tolist()
torch.save(states, folder / "geometric.pth")
(folder / "geometric.json").write_text(json.dumps({"x": x.tolist(), "edges": edges.t().tolist(), "outputs": outputs}))
