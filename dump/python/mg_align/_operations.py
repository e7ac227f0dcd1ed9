"""At the level "ops", the operations in a layer of the user's are recorded as if each were a layer inside it."""

from __future__ import annotations

from functools import cache

NAMES = {
    **{name: name for name in ("add", "sub", "mul", "div", "pow", "matmul", "einsum", "where", "masked_fill", "clamp")},
    **{
        name: name
        for name in ("softmax", "log_softmax", "relu", "leaky_relu", "gelu", "silu", "elu", "tanh", "sigmoid")
    },
    **{
        name: name
        for name in ("exp", "log", "sqrt", "rsqrt", "sin", "cos", "sum", "mean", "var", "std", "cat", "stack")
    },
    **{
        name: name
        for name in ("linear", "conv2d", "layer_norm", "max_pool2d", "avg_pool2d", "pad", "interpolate", "dropout")
    },
    **{name: name for name in ("topk", "gather", "index_add", "scaled_dot_product_attention")},
    **{"truediv": "div", "true_divide": "div", "bmm": "matmul", "mm": "matmul", "concat": "cat", "dense": "linear"},
    **{
        "radd": "add",
        "iadd": "add",
        "rsub": "sub",
        "rmul": "mul",
        "imul": "mul",
        "rtruediv": "div",
        "rdiv": "div",
        "clip": "clamp",
    },
}
"""The operations that compute, by their names without underscores at either end. Views differ too much between
frameworks to be worth pairing."""


class Operation:
    pass


@cache
def operation(name: str) -> Operation | None:
    known = NAMES.get(name.strip("_"))
    return type(known, (Operation,), {})() if known else None
