"""Stand-ins for the operators that mindone calls and MindSpore's CPU build lacks.

Most of `mindspore.mint` is written for Ascend. Each stand-in here computes the same thing from operators that the CPU
has, so MindSpore differentiates it, and none adds a cell to the model. They cover only the arguments that the
benchmark's models pass. truth.py checks them, forward and backward, against PyTorch.
"""

import functools
import os

import mindspore as ms
import numpy as np
from mindspore import mint, nn, ops


@functools.cache
def install():
    ms.runtime.launch_blocking()  # A missing kernel is then reported at its own line, and tiny models run faster.
    _install_constructors()
    _install_writes()
    _install_layers()
    _install_losses()
    _install_routing()


# Making tensors


def _arange(*bounds, dtype=None):
    steps = ms.Tensor(np.arange(*[bound.item() if ms.is_tensor(bound) else bound for bound in bounds]))
    return steps.astype(dtype or (ms.float32 if steps.is_floating_point() else ms.int64))


def _random(draw):
    def make(*size, dtype=None, generator=None):
        shape = tuple(size[0]) if isinstance(size[0], (tuple, list)) else size
        return ms.Tensor(draw(size=shape), dtype or ms.float32)

    return make


def _clone(tensor):
    return tensor * 1 if tensor.is_floating_point() else ms.Tensor(tensor.asnumpy().copy())


def _full(size, fill_value, *, dtype=None):
    return ms.Tensor(np.full(size, fill_value.item() if ms.is_tensor(fill_value) else fill_value), dtype)


def _pad(tensor, pad, mode="constant", value=None):
    if mode != "constant" or len(pad) != 2:
        raise NotImplementedError("this stand-in only pads the last axis with a constant")
    left, right = (_full((*tensor.shape[:-1], width), value or 0, dtype=tensor.dtype) for width in pad)
    return ops.cat([piece for piece in (left, tensor, right) if piece.size], -1)


def _install_constructors():
    initial_values = np.random.default_rng(0)  # Only initialisers draw from it, and loading replaces what they drew.
    mint.randn = _random(initial_values.standard_normal)
    mint.rand = _random(initial_values.random)
    mint.arange = _arange
    mint.full = _full
    mint.ones_like = ops.ones_like
    mint.tril = lambda tensor, diagonal=0: ops.tril(tensor, diagonal)
    mint.cumsum = lambda tensor, dim: ops.cumsum(tensor, dim)
    mint.nn.functional.pad = _pad
    ms.Tensor.clone = _clone


# Writing in place, outside the gradient: initialisers and masks


def _overwrite(tensor, values):
    replacement = ms.Tensor(np.broadcast_to(values, tensor.shape).copy(), tensor.dtype)
    if isinstance(tensor, ms.Parameter):
        tensor.set_data(replacement)
    else:
        tensor.assign_value(replacement)
    return tensor


def _normal_(tensor, mean=0.0, std=1.0, *, generator=None):
    return _overwrite(tensor, mean + std * np.random.default_rng(0).standard_normal(tensor.shape, np.float32))


def _masked_fill_(tensor, mask, value):
    return _overwrite(tensor, np.where(mask.asnumpy(), value, tensor.asnumpy()))


def _install_writes():
    ms.Tensor.normal_ = _normal_
    ms.Tensor.masked_fill_ = _masked_fill_
    ms.Tensor.fill_ = _overwrite
    ms.Tensor.zero_ = lambda tensor: _overwrite(tensor, 0)
    ms.Tensor.copy_ = lambda tensor, source: _overwrite(tensor, source.asnumpy())
    ms.Tensor.set_data = ms.Tensor.assign_value  # mindone calls it on `parameter.data`, which is a plain tensor.


# Layers


def _embedding(ids, table, padding_idx=None, *unused_options):
    vectors = ops.gather(table, ids, 0)
    if padding_idx is None:
        return vectors
    # The padding token's row is read like any other, but gets no gradient.
    is_padding = ops.broadcast_to((ids == padding_idx).unsqueeze(-1), vectors.shape)
    return ops.select(is_padding, ops.stop_gradient(vectors), vectors)


def _divide_by_root_mean_square(x, epsilon):
    return x / ops.sqrt(ops.mean(ops.square(x), -1, keep_dims=True) + epsilon)


def _layer_norm(x, normalized_shape, weight, bias, eps=1e-5):
    return _divide_by_root_mean_square(x - ops.mean(x, -1, keep_dims=True), eps) * weight + bias


def _convolve(layer, images, kernel, stride, padding):
    features = ops.conv2d(images, kernel, stride=stride, pad_mode="pad", padding=padding, groups=layer.groups)
    return features if layer.bias is None else ops.bias_add(features, layer.bias)


def _conv2d(layer, images):
    return _convolve(layer, images, layer.weight, layer.stride, layer.padding)


def _conv1d(layer, signals):
    """Treats a signal as an image that is one pixel wide."""
    stride, padding = (layer.stride[0], 1), (layer.padding[0], 0)
    return _convolve(layer, signals.unsqueeze(-1), layer.weight.unsqueeze(-1), stride, padding).squeeze(-1)


def _exact_tanh(x):
    decay = ops.exp(-2 * ops.abs(x))
    return ops.sign(x) * (1 - decay) / (1 + decay)


def _install_layers():
    # The CPU's own tanh is off by up to 1e-4 where it saturates, which distilgpt2's GELU reaches. Users meet that, so
    # it stays. Set EXACT_TANH=1 when checking the truth, to see that nothing else parts that port from float64.
    if os.environ.get("EXACT_TANH"):
        mint.tanh = _exact_tanh
    functional = mint.nn.functional
    functional.embedding = _embedding
    functional.layer_norm = _layer_norm
    functional.gelu = lambda x, approximate="none": ops.gelu(x, approximate=approximate)
    mint.addmm = lambda term, left, right: term + ops.matmul(left, right)
    ops.rms_norm = lambda x, gamma, epsilon=1e-6: (gamma * _divide_by_root_mean_square(x, epsilon), None)
    mint.nn.Embedding.construct = lambda layer, ids: _embedding(ids, layer.weight, layer.padding_idx)
    mint.nn.LayerNorm.construct = lambda layer, x: _layer_norm(x, None, layer.weight, layer.bias, layer.eps)
    mint.nn.Conv1d.construct = _conv1d
    mint.nn.Conv2d.construct = _conv2d


# Losses


def _cross_entropy(logits, labels, weight=None, ignore_index=-100, reduction="mean", label_smoothing=0.0):
    counts = labels != ignore_index
    log_probabilities = ops.log_softmax(logits, 1)
    losses = -ops.gather_elements(log_probabilities, 1, (labels * counts).unsqueeze(1)).squeeze(1)
    if label_smoothing:
        losses = (1 - label_smoothing) * losses - label_smoothing * log_probabilities.mean(1)
    counts = counts.astype(logits.dtype)
    losses = losses * counts
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.sum() / counts.sum()


def _install_losses():
    mint.nn.functional.cross_entropy = _cross_entropy
    mint.nn.CrossEntropyLoss.construct = lambda layer, logits, labels: _cross_entropy(
        logits, labels, None, layer.ignore_index, layer.reduction, layer.label_smoothing
    )
    with_int32_labels = nn.CrossEntropyLoss.construct
    nn.CrossEntropyLoss.construct = lambda layer, logits, labels: with_int32_labels(layer, logits, labels.int())


# Sending tokens to experts


def _topk(scores, k, dim=-1):
    ranking = np.argsort(-scores.asnumpy(), axis=dim, kind="stable")
    indices = ms.Tensor(ranking.take(range(k), axis=dim))
    return ops.gather_elements(scores, dim, indices), indices


def _one_hot(indices, num_classes):
    return (indices.unsqueeze(-1) == _arange(num_classes)).astype(ms.int64)


def _where(condition, if_true=None, if_false=None):
    if if_true is None:
        return tuple(ms.Tensor(axis) for axis in condition.asnumpy().nonzero())
    return ops.where(condition, if_true, if_false)


def _index_add_(total, dim, index, rows):
    if dim != 0:
        raise NotImplementedError("this stand-in only adds rows")
    total[:] = ops.tensor_scatter_add(total, index.unsqueeze(1), rows)
    return total


def _install_routing():
    mint.topk = _topk
    mint.where = _where
    mint.nn.functional.one_hot = _one_hot
    ms.Tensor.index_add_ = _index_add_
