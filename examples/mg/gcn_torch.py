"""The GCN of gcn.mg in PyTorch, without dropout. Usage: python gcn_torch.py CORA_FOLDER [--save FILE] [--epochs N]"""

import argparse

import torch
from torch import nn
from torch_geometric.io import read_planetoid_data

WEIGHT_DECAY = 5e-4


class Norm(nn.Module):
    def forward(self, x, edges):
        degree = torch.zeros(len(x), 1).index_add(0, edges[1], torch.ones(edges.shape[1], 1))
        return (degree + 1) ** -0.5


class Conv(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.linear = nn.Linear(inputs, outputs, bias=False)
        self.norm = Norm()
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x, edges):
        h = self.linear(x)
        norm = self.norm(x, edges)
        h = h * norm
        return h.index_add(0, edges[1], h[edges[0]]) * norm + self.bias


class GCN(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.conv1, self.relu, self.conv2 = Conv(features, 16), nn.ReLU(), Conv(16, 7)

    def forward(self, x, edges):
        return self.conv2(self.relu(self.conv1(x, edges)), edges)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder")
    parser.add_argument("--save", help="write the initial weights and stop")
    parser.add_argument("--epochs", type=int, default=3)
    args = parser.parse_args()
    data = read_planetoid_data(args.folder, "cora")
    x = data.x / data.x.sum(1, keepdim=True)
    edges = data.edge_index.unique(dim=1)
    torch.manual_seed(0)
    model = GCN(x.shape[1])
    if args.save:
        torch.save(model.state_dict(), args.save)
        return
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(args.epochs):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(x, edges)[data.train_mask], data.y[data.train_mask])
        loss = loss + WEIGHT_DECAY / 2 * sum(conv.linear.weight.square().sum() for conv in (model.conv1, model.conv2))
        loss.backward()
        optimizer.step()
        print(f"loss {loss.item():.6f}")


if __name__ == "__main__":
    main()
