"""FullyShardedDataParallel lays parameters end to end and gives each rank a stretch. This finds them in it again."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import Any

from torch.utils.weak import WeakIdKeyDictionary

from ._fingerprint import Place


class Piece:
    """Stands for the part of one parameter, or of its gradient, that this rank holds."""

    is_leaf = True

    def __init__(self, handle: Any, stretch: slice, place: Place, is_gradient: bool = False) -> None:
        self._handle, self._stretch, self._is_gradient = weakref.ref(handle), stretch, is_gradient
        self.place = place
        self.requires_grad = handle.flat_param.requires_grad

    @property
    def dtype(self) -> Any:
        return self.detach().dtype

    @property
    def grad(self) -> Piece | None:
        handle = self._handle()
        return None if handle is None or handle.sharded_grad is None else Piece(handle, self._stretch, self.place, True)

    def detach(self) -> Any:
        handle: Any = self._handle()
        shard = getattr(handle.flat_param, "_local_shard", handle.flat_param)  # set by the first forward pass
        return (handle.sharded_grad if self._is_gradient else shard).detach()[self._stretch]


class FlatShards:
    def __init__(self) -> None:
        self._of_layer: Any = WeakIdKeyDictionary()
        self._of_parameter: Any = WeakIdKeyDictionary()

    def see(self, wrapper: Any) -> None:
        handle = getattr(wrapper, "_handle", None)
        if handle is None or handle.flat_param in self._of_parameter:
            return
        flat = handle.flat_param
        pieces = self._of_parameter[flat] = []
        for index, (info, shape, shard) in enumerate(zip(flat._param_infos, flat._shapes, flat._shard_param_infos)):
            start, count = shard.offset_in_shard or 0, shard.numel_in_shard or 0
            piece = Piece(handle, slice(start, start + count), Place(tuple(shape), (shard.intra_param_start_idx or 0,)))
            pieces.append(piece)
            self._of_layer.setdefault(info.module, {})[info.param_name] = piece
            if flat._params is not None:  # use_orig_params
                piece.requires_grad = flat._params[index].requires_grad
                self._of_parameter[flat._params[index]] = [piece]
        for tied in flat._shared_param_infos:
            piece = self._of_layer[tied.prim_module][tied.prim_param_name]
            self._of_layer.setdefault(tied.module, {})[tied.param_name] = piece

    def parameters(self, layer: Any) -> dict[str, Piece]:
        return dict(self._of_layer.get(layer, {})) if self._of_layer else {}

    def expanded(self, parameters: Iterable[Any]) -> list[Any]:
        """With its pieces in the place of each parameter that has any."""
        if not self._of_parameter:
            return list(parameters)
        return [piece for one in parameters for piece in self._of_parameter.get(one, [one])]
