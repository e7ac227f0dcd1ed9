"""Chooses the inputs of graph layers that are saved whole, since a fingerprint depends on the order of the edges."""

from __future__ import annotations

import math
import sys
from typing import Any

from ._captures import Capture

MOST_EDGE_ELEMENTS = 2**21
"""Of an edge list, or of a tensor with a row for each edge: a million edges, in 16 MiB."""
MOST_FEATURE_ELEMENTS = 2**24
"""The largest tensor that a diagnosis reads."""


def is_graph_layer(layer: Any) -> bool:
    """Whether it is one of PyTorch Geometric's layers, or a user's that derives from them."""
    module = sys.modules.get("torch_geometric.nn.conv.message_passing")
    return isinstance(layer, getattr(module, "MessagePassing", ()))


def edge_tensors(inputs: list[Capture]) -> list[Capture]:
    """The edge lists among a call's inputs, and the tensors that have a row for each edge."""
    lists = [one for one in inputs if one.dtype in ("int32", "int64") and len(one.shape) == 2 and one.shape[0] == 2]
    counts = {one.shape[1] for one in lists}
    found = [one for one in inputs if one in lists or (one.shape and one.shape[0] in counts)]
    return [one for one in found if math.prod(one.shape) <= MOST_EDGE_ELEMENTS]


def features(inputs: list[Capture]) -> list[Capture]:
    """The nodes' features, from which a diagnosis computes the layer again."""
    return [one for one in inputs[:1] if math.prod(one.shape) <= MOST_FEATURE_ELEMENTS]
