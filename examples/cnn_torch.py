"""A small CNN in PyTorch: the reference for cnn_tfjs.js."""

import inputs
import torch
import torch.nn.functional as F
from torch import nn


class Cnn(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 6, 3, padding=1), nn.BatchNorm2d(6)
        self.relu, self.pool = nn.ReLU(), nn.MaxPool2d(2)
        self.conv2 = nn.Conv2d(6, 8, 3)
        self.fc1, self.fc2 = nn.Linear(8 * 4 * 4, 16), nn.Linear(16, 10)

    def forward(self, x):
        x = self.pool(self.relu(self.bn1(self.conv1(x))))
        x = torch.flatten(F.relu(self.conv2(x)), 1)
        return self.fc2(torch.tanh(self.fc1(x)))


args = inputs.arguments(__doc__)
model = Cnn()
for seed, (name, parameter) in enumerate(model.named_parameters()):
    parameter.data = torch.from_numpy(inputs.initial_weight(name, parameter.shape, seed))
optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)

for step in range(1, args.steps + 1):
    x, y = map(torch.from_numpy, inputs.images(step, (8, 3, 12, 12)))
    loss = F.cross_entropy(model(x), y.long())
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    print(f"step {step} loss {loss.item():.6f}")
