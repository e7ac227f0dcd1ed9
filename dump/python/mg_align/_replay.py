"""The reference run, fitted to one of the script's models. mg-dump's planner does the pairing."""

from __future__ import annotations

import json
import os
import subprocess
import tempfile
from typing import Any

from ._config import Steering
from ._fingerprint import Array
from ._flow_pairing import FlowPairing
from ._loading import Weights, load_array, whole_shape
from ._models import Model


class Replayed:
    def __init__(self, steering: Steering, model: Model, index: int, rank: int) -> None:
        self.model = model
        framework = model.framework
        self.weights = Weights(model)
        folder = tempfile.mkdtemp(dir=steering.scratch)
        request = {
            **{key: getattr(steering, key) for key in ("run", "map", "gradients", "isolate")},
            **{"rank": rank, "model": index, "framework": framework.name, "folder": folder},
            "state": [
                {"name": name, "shape": whole_shape(tensor, framework), "trained": name in self.weights.parameters}
                for name, tensor in self.weights.tensors.items()
            ],
            "layers": [
                {"name": one.path, "class": type(one.layer).__name__, "settings": framework.settings(one.layer)}
                for one in model.members.values()
            ],
        }
        environment = {name: value for name, value in os.environ.items() if name != "NODE_OPTIONS"}
        done = subprocess.run(
            steering.planner, input=json.dumps(request).encode(), capture_output=True, env=environment
        )
        if done.returncode:
            raise RuntimeError(done.stderr.decode(errors="replace").strip())
        with open(os.path.join(folder, "plan.json"), encoding="utf-8") as file:
            self._plan = json.load(file)
        self.weights.files.update(self._plan["weights"])
        self.weights.guessed.update(self._plan["guessed"])
        self.weights.derived = self._plan["derived"]
        self.flow = FlowPairing(self._plan["flow"], self.weights)
        self._waiting: list[dict[str, Any]] = []
        self._has_run = False

    def load_weights(self) -> None:
        self.weights.load()

    def end_pass(self) -> bool:
        """Returns whether it was the model's first, after which it is known where each weight acts."""
        is_first, self._has_run = not self._has_run, True
        self.flow.finish()
        return is_first

    def gradients(self, step: int) -> dict[int, Array]:
        """By the id of the parameter."""
        files = self._plan["gradients"].get(str(step), {})
        return {
            id(self.weights.tensors[name]): load_array(files[weight])
            for name, weight in self.weights.files.items()
            if weight in files and name in self.weights.parameters
        }

    def begin_pass(self, step: int, micro: int) -> None:
        self._waiting = [call for call in self._plan["calls"].get(str(step), []) if call["pass"] == micro]

    def inputs_for(self, path: str, weighted: bool, shape: tuple[int, ...]) -> list[Array]:
        """What the reference gave the call that this one stands for. A layer without weights is known only by its
        kind, so it is looked for no further than the next layer that has some."""
        partner = self.flow.partner(path)
        for index, call in enumerate(self._waiting):
            stands_for = path in call["layers"] if partner is None else call["name"] == partner
            if stands_for and (inputs := [load_array(file) for file in call["inputs"]])[0].shape == shape:
                skipped = [one for one in self._waiting[:index] if one["weighted"]]
                self._waiting = skipped + self._waiting[index + 1 :] if weighted else self._waiting[index + 1 :]
                return inputs
            if call["weighted"] and call["layers"] and not weighted:
                break
        return []
