"""Reads DeepSpeed's optimizers, which lay master weights end to end and, under ZeRO, give each rank a stretch.

It reads attributes only. DeepSpeed's own functions for this, such as safe_get_full_grad, talk to the other ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch

from ._fingerprint import Place
from ._master_weights import Part, Share

Layout = list[tuple[Any, list[Share]]]
"""Each flat master weight, with the parameters that lie in it."""


def partition(parameter: Any) -> Part | None:
    """Between its layer's calls a ZeRO-3 parameter is empty, and this rank's part of it is in `ds_tensor`."""
    if not isinstance(parameter, torch.nn.Parameter) or vars(parameter).get("ds_tensor") is None:
        return None
    return _stage_3_share(parameter, 0).of(parameter.ds_tensor)


def _stage_3_share(parameter: Any, offset: int) -> Share:
    group, size, shape = parameter.ds_process_group, parameter.ds_tensor.ds_numel, tuple(parameter.ds_shape)
    start = min(torch.distributed.get_rank(group) * size, parameter.ds_numel)
    count = min(size, parameter.ds_numel - start)  # the last ranks' parts are padded
    place = Place(shape, (start,)) if torch.distributed.get_world_size(group) > 1 else None
    return Share(parameter, slice(offset, offset + count), shape, place)


def _stage_3(optimizer: Any) -> Iterator[tuple[Any, list[Share]]]:
    for master, parameters in zip(optimizer.fp32_partitioned_groups_flat, optimizer.fp16_groups):
        shares, offset = [], 0
        for parameter in parameters:
            shares.append(_stage_3_share(parameter, offset))
            offset += parameter.ds_tensor.ds_numel
        yield master, shares


def _fragment_share(parameter: Any, is_sharded: bool) -> Share:
    shape, mapping = tuple(parameter.shape), parameter._hp_mapping
    if mapping is None:  # all of it is on other ranks
        return Share(parameter, slice(0, 0), shape, Place(shape, (0,)))
    address = mapping.hp_fragment_address
    place = Place(shape, (int(mapping.lp_fragment_address.start),)) if is_sharded else None
    return Share(parameter, slice(int(address.start), int(address.start + address.numel)), shape, place)


def _fragments(masters: Any, groups: Any, ranks: Any) -> Iterator[tuple[Any, list[Share]]]:
    for master, parameters, group in zip(masters, groups, ranks):
        is_sharded = torch.distributed.get_world_size(group) > 1
        yield master, [_fragment_share(parameter, is_sharded) for parameter in parameters]


def _unsharded(optimizer: Any) -> Iterator[tuple[Any, list[Share]]]:
    for master, parameters in zip(optimizer.fp32_groups_flat, optimizer.fp16_groups):
        shares, offset = [], 0
        for parameter in parameters:
            shares.append(Share(parameter, slice(offset, offset + parameter.numel()), tuple(parameter.shape)))
            offset += parameter.numel()
        yield master, shares


def _one_each(optimizer: Any) -> Iterator[tuple[Any, list[Share]]]:
    for masters, parameters in zip(optimizer.fp32_groups, optimizer.fp16_groups):
        for master, parameter in zip(masters, parameters):
            yield master, [Share(parameter, slice(None), tuple(parameter.shape))]


LAYOUTS: dict[str, Callable[[Any], Iterator[tuple[Any, list[Share]]]]] = {
    "FP16_Optimizer": _unsharded,
    "FP16_UnfusedOptimizer": _one_each,
    "DeepSpeedZeroOptimizer": lambda one: _fragments(
        one.single_partition_of_fp32_groups, one.bit16_groups, one.real_dp_process_group
    ),
    "DeepSpeedZeroOptimizer_Stage3": _stage_3,
    "BF16_Optimizer": lambda one: _fragments(
        one.fp32_groups_flat_partition, one.bf16_groups, one.real_dp_process_group
    ),
}
"""By the name of the class that wraps the script's optimizer."""


def layout(optimizer: Any) -> Layout:
    """Empty for an optimizer that is none of these."""
    known = next((kind.__name__ for kind in type(optimizer).__mro__ if kind.__name__ in LAYOUTS), None)
    return list(LAYOUTS[known](optimizer)) if known else []


def loss_scale(optimizer: Any) -> float:
    own = vars(optimizer)
    if own.get("custom_loss_scaler"):
        return float(own["external_loss_scale"])
    holder = own.get("loss_scaler") or own.get("loss_scale_config") or optimizer
    return float(getattr(holder, "cur_scale", 1.0))
