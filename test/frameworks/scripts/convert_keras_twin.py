"""The PyTorch twins of the TF.js models in convert.test.js: convert_keras_twin.py FILE-PREFIX

It saves each model under that prefix unless the file exists, in which case it loads it, and prints the outputs.
"""

import json
import os
import sys

import torch
from torch import nn


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.line = nn.Embedding(13, 5), nn.Conv1d(5, 6, 2)
        self.memory, self.norm, self.out = nn.LSTM(6, 4, batch_first=True), nn.LayerNorm(4), nn.Linear(4, 4)

    def forward(self, x):
        x = self.line(self.words((x.flatten(1)[:, :7] * 6 + 6).long()).transpose(1, 2)).transpose(1, 2)
        return self.out(self.norm(self.memory(x)[0][:, -1]))


torch.manual_seed(len(sys.argv[1]))
image = nn.Sequential(
    *(
        nn.Conv2d(3, 4, (3, 2)),
        nn.BatchNorm2d(4),
        nn.PReLU(4),
        nn.Conv2d(4, 8, 2, groups=4),
        nn.ConvTranspose2d(8, 5, 2),
    ),
    *(nn.Flatten(), nn.Linear(5 * 4 * 6, 7), nn.Linear(7, 7)),
)
outputs = {}
for name, model in {"image": image, "reader": Reader()}.items():
    file = f"{sys.argv[1]}{name}.pth"
    if os.path.exists(file):
        model.load_state_dict(torch.load(file, weights_only=True))
    else:
        for value in model.state_dict().values():
            if value.dim() == 1:
                value.copy_(torch.rand(value.shape) + 0.2)
        torch.save(model.state_dict(), file)
    outputs[name] = model.eval()(torch.arange(252.0).sin().reshape(2, 3, 6, 7)).flatten().tolist()
print(json.dumps(outputs))
