"""A hand-written decoding loop, with or without a cache of keys and values. It is run by record_styles.py."""

import torch
from torch import nn


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.place = nn.Embedding(20, 8), nn.Embedding(10, 8)
        self.qkv, self.head = nn.Linear(8, 24), nn.Linear(8, 20)

    def forward(self, tokens, start, cache):
        x = self.embed(tokens) + self.place(torch.arange(tokens.shape[1]) + start)
        q, k, v = self.qkv(x).chunk(3, -1)
        if cache is not None:
            cache.k, cache.v = k, v = torch.cat([cache.k, k], 1), torch.cat([cache.v, v], 1)
        return self.head(nn.functional.scaled_dot_product_attention(q, k, v, is_causal=q.shape == k.shape))


class Cache:
    k = v = torch.empty(2, 0, 8)


@torch.no_grad()
def train(style):
    torch.manual_seed(0)
    model, tokens, cache = Decoder(), torch.randint(20, (2, 4)), Cache() if "cache" in style else None
    seen = 0
    for _ in range(3):
        logits = model(tokens[:, seen:], 0 if "stale_position" in style else seen, cache)
        seen = tokens.shape[1] if cache else 0
        tokens = torch.cat([tokens, logits[:, -1:].argmax(-1)], 1)
    return tokens.tolist()
