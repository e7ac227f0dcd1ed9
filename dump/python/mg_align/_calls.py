"""Records layer calls in a detailed step: inputs, outputs, their gradients, and what a call does to its buffers."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterator
from typing import Any

from ._captures import Capture, Capturer, Row, tensors_in
from ._changes import Buffers
from ._config import Config
from ._graphs import edge_tensors, features, is_graph_layer
from ._models import Member, Model, call_site
from ._operations import Operation
from ._taps import Port, Tap, Taps

MAX_UNTAPPED = 4
"""How many calls without a graph are held in case the next model takes their output, as a head takes features."""


class Call:
    def __init__(self, model: Model, member: Member, differentiated: bool) -> None:
        self.model = model
        self.member = member
        self.differentiated = differentiated
        self.source = call_site(model.framework)
        self.compute = ""
        self.wrapper = False
        self.rows: list[Row] = []
        self.children: list[Call] = []
        self.taps: list[weakref.ref[Tap]] = []
        self.ports: list[Port] = []
        self._buffers: Buffers | None = None

    def open_buffers(self, capturer: Capturer) -> None:
        framework = self.model.framework
        if buffers := self.member.buffers(framework):
            self._buffers = Buffers(capturer, framework, buffers)
        for name, buffer in buffers.items():
            self.add("buffer", name, capturer.tensor(buffer, framework, is_state=True))

    def close_buffers(self) -> None:
        held, self._buffers = self._buffers, None
        for name, change in held.changes(self.member.buffers(self.model.framework)).items() if held else ():
            self.add("buffer_update", name, change)

    def add(self, kind: str, slot: str, capture: Capture | None) -> None:
        if capture is not None and not any(row[:2] == (kind, slot) for row in self.rows):
            self.rows.append(Row(kind, slot, capture))

    def captures(self, kind: str) -> list[Capture]:
        return [row.capture for row in self.rows if row.kind == kind]

    def tree(self) -> Iterator[Call]:
        yield self
        for child in self.children:
            yield from child.tree()

    def got_gradient(self) -> bool:
        return any(call.captures("grad_output") for call in self.tree())

    def is_tapped(self) -> bool:
        return any(call.taps for call in self.tree())

    def is_abandoned(self) -> bool:
        """Whether its graph has been freed without a backward pass."""
        alive = any(tap() for call in self.tree() for tap in call.taps)
        return self.is_tapped() and not alive and not self.got_gradient()


class CallRecorder:
    def __init__(self, config: Config, capturer: Capturer, taps: Taps) -> None:
        self._config = config
        self._capturer = capturer
        self._taps = taps
        self.open: list[Call] = []
        self.pending: list[Call] = []
        """Top-level calls that a backward pass may yet claim."""

    def enter(self, layer: Any, model: Model | None, arguments: dict[Any, Any]) -> Call | None:
        """Opens a call: at top level if `model` is given, otherwise inside the open one."""
        if model is not None:
            member = model.member(layer)
            call = Call(model, member, model.framework.differentiates(layer)) if member else None
        else:
            call = self._nested(layer, self.open[-1])
        if call is None:
            return None
        (self.pending if model else self.open[-1].children).append(call)
        self.open.append(call)
        call.wrapper = layer is not call.member.layer
        call.open_buffers(self._capturer)
        call.ports = self._ports(call, "input", arguments)
        if is_graph_layer(layer) or (model and any(is_graph_layer(one.layer) for one in model.members.values())):
            self._keep_graph(call, arguments)
        return call

    def _keep_graph(self, call: Call, arguments: dict[Any, Any]) -> None:
        framework = call.model.framework
        tensors = dict(tensors_in(arguments, framework))
        inputs = {row.capture: tensors[row.slot] for row in call.rows if row.kind == "input"}
        for capture in edge_tensors(list(inputs)):
            self._capturer.keep(capture, inputs[capture], framework, only_for_replay=False)
        for capture in features(list(inputs)) if is_graph_layer(call.member.layer) else ():
            self._capturer.keep(capture, inputs[capture], framework, only_for_replay=True)

    def _nested(self, layer: Any, parent: Call) -> Call | None:
        model = parent.model
        if isinstance(layer, Operation):
            path = ".".join(filter(None, [parent.member.path, type(layer).__name__]))
            return Call(model, Member(layer, path, parent.member), parent.differentiated)
        member = model.member(layer)
        if member is parent.member and parent.wrapper:
            return None  # the wrapper's call stands for the layer inside
        if member is None:  # made on the spot, or kept in a plain list
            member = Member(layer, ".".join(filter(None, [parent.member.path, type(layer).__name__])), parent.member)
            stranger = Model(layer, model.framework)
            if stranger.has_parameters():
                model, member = stranger, stranger.members[id(stranger.root)]
        return Call(model, member, parent.differentiated) if self._config.includes(member.path) else None

    def _ports(self, call: Call, kind: str, value: Any) -> list[Port]:
        framework = call.model.framework
        ports = []
        for slot, tensor in tensors_in(value, framework):
            capture = self._capturer.tensor(tensor, framework)
            call.add(kind, slot, capture)
            if capture is not None and (edges := framework.edges(tensor)):
                ports.append(Port(slot, capture.shape, edges))
        return ports

    def give(self, call: Call, arguments: dict[Any, Any]) -> None:
        """The layer runs on these, and not on its inputs."""
        for slot, tensor in tensors_in(arguments, call.model.framework):
            call.add("given", slot, self._capturer.tensor(tensor, call.model.framework))

    def leave(self, call: Call, output: Any) -> None:
        if not self.close(call):
            return
        framework = call.model.framework
        self._tap(call, self._ports(call, "output", output))
        call.compute = framework.precision(self._own_layers(call), [one for _, one in tensors_in(output, framework)])
        call.close_buffers()

    def _own_layers(self, call: Call) -> list[Any]:
        """The layers whose code a call's rows answer for: its own, and those inside it if they have no rows."""
        layers = [call.member.layer]
        if not isinstance(layers[0], Operation) and (self._config.include or not call.children):
            layers += [member.layer for member in Model(layers[0], call.model.framework).members.values()]
        return layers

    def close(self, call: Call) -> bool:
        """Takes a call off the stack; False if it is not there any more."""
        if call not in self.open:
            return False
        del self.open[self.open.index(call) :]
        return True

    def _tap(self, call: Call, outputs: list[Port]) -> None:
        for kind, slot, tap in self._taps.attach(call.model.framework, call.ports, outputs):
            tap.receivers.append(functools.partial(call.add, kind, slot))
            call.taps.append(weakref.ref(tap))
        call.ports = []  # nodes must not outlive the user's graph

    def enter_again(self, layer: Any, arguments: dict[Any, Any]) -> Call | None:
        """Finds the call that activation checkpointing now repeats, if it had no graph the first time."""
        calls = [call for top in reversed(self.pending) for call in top.tree() if call.member.layer is layer]
        for call in (call for call in calls if not call.taps):
            tensors = tensors_in(arguments, call.model.framework)
            if len(calls) == 1 or self._had_inputs(call, tensors):
                call.ports = _bare_ports(call, tensors)
                return call
        return None

    def _had_inputs(self, call: Call, tensors: list[tuple[str, Any]]) -> bool:
        """It waits for the device, so it is only asked where a layer has several calls."""
        inputs = [self._capturer.tensor(tensor, call.model.framework) for _, tensor in tensors]
        return [one.fingerprint.l2 for one in inputs if one] == [one.fingerprint.l2 for one in call.captures("input")]

    def leave_again(self, call: Call, output: Any) -> None:
        self._tap(call, _bare_ports(call, tensors_in(output, call.model.framework)))

    def dissolve_open_calls(self) -> None:
        """The open calls turned out to be a training loop, not a model: their finished children take their place."""
        if self.open:
            self.pending.remove(self.open[0])
            self.pending += [child for call in self.open for child in call.children if child not in self.open]
            self.open.clear()

    def prune(self) -> int:
        """Lets go of the calls that no backward pass can claim. Returns how many of them had a graph."""
        abandoned = [call for call in self.pending[-MAX_UNTAPPED:] if call.is_abandoned()]
        stale = [call for call in self.pending if not call.differentiated][:-MAX_UNTAPPED]
        self.pending = [call for call in self.pending if call not in abandoned and call not in stale]
        return len(abandoned)

    def claim(self) -> list[Call]:
        """The calls that led to the backward pass just finished. Evaluation is left out."""
        trained = [call for call in self.pending if call.got_gradient()]
        roots = {id(call.model.root) for call in trained}
        consumed = {one.origin for call in trained for one in call.captures("input")}
        claimed: list[Call] = []
        for call in reversed(self.pending):
            frozen = call.differentiated and not call.is_tapped()
            # A backbone feeds a trained model, and a teacher is fed the same batch.
            shares = any(one.origin in consumed for one in call.captures("input") + call.captures("output"))
            helps = (frozen or (shares and id(call.model.root) not in roots)) and call.model.has_parameters()
            if helps or call in trained:
                claimed.insert(0, call)
                consumed.update(one.origin for one in call.captures("input"))
        self.pending = [call for call in self.pending if call not in claimed and call.differentiated]
        return claimed


def _bare_ports(call: Call, tensors: list[tuple[str, Any]]) -> list[Port]:
    ports = [Port(slot, tuple(tensor.shape), call.model.framework.edges(tensor)) for slot, tensor in tensors]
    return [port for port in ports if port.edges]
