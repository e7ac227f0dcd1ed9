"""The model, the data and the plain loop that the stacks are compared with."""

import hashlib

import torch
from torch import nn

STEPS, BATCH, RATE, CLIP = 3, 8, 1e-2, 0.05


class Net(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.fc, self.norm = nn.Linear(7, 15), nn.LayerNorm(15, eps=0.1 if "epsilon" in style else 1e-5)
        self.act, self.head = nn.GELU(), nn.Linear(15, 3)

    def forward(self, x):
        return self.head(self.act(self.norm(self.fc(x))))


def build(style):
    """The model, its optimizer and the batches."""
    torch.manual_seed(0)
    net = Net(style)
    batches = [(torch.randn(BATCH, 7), torch.randint(3, (BATCH,))) for _ in range(STEPS)]
    matrices, vectors = ([one for one in net.parameters() if one.dim() == axes] for axes in (2, 1))
    groups = [{"params": matrices, "weight_decay": 0.5 if "decay" in style else 0.1}, {"params": vectors}]
    return net, torch.optim.AdamW(groups, RATE, weight_decay=0.0), batches


def micro_batches(style, x, y):
    count = 2 if "accumulate" in style else 1
    return list(zip(x.chunk(count), y.chunk(count)))


def outcome(losses, tensors):
    digest = hashlib.sha256(torch.get_rng_state().numpy().tobytes())
    for tensor in tensors:
        digest.update(tensor.detach().float().numpy().tobytes())
    return {"losses": losses, "digest": digest.hexdigest()}


def train_plainly(style):
    net, optimizer, batches = build(style)
    losses = []
    for x, y in batches:
        optimizer.zero_grad()
        parts = micro_batches(style, x, y)
        for part, labels in parts:
            loss = nn.functional.cross_entropy(net(part), labels)
            (loss / len(parts)).backward()
            losses.append(loss.item())
        if "clip" in style:
            nn.utils.clip_grad_norm_(net.parameters(), CLIP)
        optimizer.step()
    return outcome(losses, net.parameters())
