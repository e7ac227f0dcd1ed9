"""The reference run, fitted to one of the script's models. mg-dump's planner does the pairing."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
from typing import Any

import numpy as np

from ._config import Steering
from ._fingerprint import Array
from ._models import Model


def _load(file: str) -> Array:
    array: Array = np.load(file, allow_pickle=False)
    return array


class Replayed:
    def __init__(self, steering: Steering, model: Model, index: int, rank: int) -> None:
        self.model = model
        framework = model.framework
        self._state: dict[str, Any] = {}
        trained = set()
        for member in model.members.values():
            parameters = framework.parameters(member.layer)
            for local, tensor in {**parameters, **framework.buffers(member.layer)}.items():
                name = f"{member.path}.{local}" if member.path else local
                self._state[name] = tensor
                if local in parameters:
                    trained.add(name)
        folder = tempfile.mkdtemp(dir=steering.scratch)
        request = {
            **{key: getattr(steering, key) for key in ("run", "map", "gradients", "isolate")},
            **{"rank": rank, "model": index, "framework": framework.name, "folder": folder},
            "state": [
                {"name": name, "shape": list(tensor.shape), "trained": name in trained}
                for name, tensor in self._state.items()
            ],
            "layers": [{"name": one.path, "class": type(one.layer).__name__} for one in model.members.values()],
        }
        environment = {name: value for name, value in os.environ.items() if name != "NODE_OPTIONS"}
        done = subprocess.run(
            steering.planner, input=json.dumps(request).encode(), capture_output=True, env=environment
        )
        if done.returncode:
            raise RuntimeError(done.stderr.decode(errors="replace").strip())
        with open(os.path.join(folder, "plan.json"), encoding="utf-8") as file:
            self._plan = json.load(file)
        self.lacking: str = self._plan["lacking"]
        self._waiting: list[dict[str, Any]] = []

    def load_weights(self) -> None:
        for name, file in self._plan["weights"].items():
            self.model.framework.assign(self._state[name], _load(file))

    def gradients(self, step: int) -> dict[int, Array]:
        """By the id of the parameter."""
        return {id(self._state[name]): _load(file) for name, file in self._plan["gradients"].get(str(step), {}).items()}

    def begin_pass(self, step: int, micro: int) -> None:
        self._waiting = [call for call in self._plan["calls"].get(str(step), []) if call["pass"] == micro]

    def inputs_for(self, path: str, weighted: bool, shape: tuple[int, ...]) -> list[Array]:
        """What the reference gave the call that this one stands for. A layer without weights is known only by its
        kind, so it is looked for no further than the next layer that has some."""
        for index, call in enumerate(self._waiting):
            if path in call["layers"] and (inputs := [_load(file) for file in call["inputs"]])[0].shape == shape:
                skipped = [one for one in self._waiting[:index] if one["weighted"]]
                self._waiting = skipped + self._waiting[index + 1 :] if weighted else self._waiting[index + 1 :]
                return inputs
            if call["weighted"] and call["layers"] and not weighted:
                break
        return []
