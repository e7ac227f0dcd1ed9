"""The port's training step, in MindSpore, with a fault planted if one is asked for."""

import mindspore as ms
import numpy as np
from catalog import can_be_mended, fault_named
from family import Port
from mindspore import nn, ops
from mindspore.experimental import optim
from recipe import BETAS, EPSILON, MOMENTUM, RATES, WEIGHT_DECAY, is_decayed
from weights import build_reference, for_port, state_of

# These models are so small that handing work to other threads takes longer than doing it.
ms.device_context.cpu.op_tuning.threads_num(1)
ms.runtime.launch_blocking()

CHANGES = {
    *("rate", "weight_decay", "decay_all", "decay_none", "epsilon", "betas", "momentum", "nesterov", "uncorrected"),
    *("clip", "frozen", "loss", "batch", "eval_mode", "restart_optimizer_at"),
}


def build_port(architecture, options):
    """The model before any fault is planted."""
    ms.set_seed(options.seed)
    np.random.seed(options.seed)
    if can_be_mended(architecture):
        return architecture.build("mindspore", mended=not options.published)
    return architecture.build("mindspore")


def loaded_port(architecture, options):
    state = state_of(build_reference(architecture, options.seed))
    model = build_port(architecture, options)
    port = Port(model, for_port(architecture, state, model))
    if lacking := [
        name for name, one in model.parameters_and_names() if one.requires_grad and name not in port.weights
    ]:
        raise ValueError(f"the reference has no weights for {lacking}")
    if options.fault:
        fault_named(options.architecture, options.fault).plant(port)
    if unknown := set(port.training) - CHANGES:
        raise ValueError(f"the loop cannot change {unknown}")
    for name, parameter in port.model.parameters_and_names():
        parameter.name = name  # optimizers need unique names, which a cell that was put in later lacks
        if name in port.weights:
            parameter.set_data(ms.Tensor(np.ascontiguousarray(port.weights[name]), parameter.dtype))
    return port


def make_optimizer(kind, parameters, changes):
    def decays(parameter):
        return bool(changes.get("decay_all") or (is_decayed(parameter) and not changes.get("decay_none")))

    groups = [
        {"params": chosen, "weight_decay": float(changes.get("weight_decay", WEIGHT_DECAY) * decayed)}
        for decayed in (True, False)
        if (chosen := [one for one in parameters if decays(one) == decayed])
    ]
    rate = RATES[kind] * changes.get("rate", 1)
    if kind == "sgd":
        momentum = float(changes.get("momentum", MOMENTUM))
        return nn.SGD(groups, rate, momentum=momentum, nesterov=changes.get("nesterov", False))
    betas, epsilon = tuple(changes.get("betas", BETAS)), changes.get("epsilon", EPSILON)
    if changes.get("uncorrected"):
        return nn.AdamWeightDecay(groups, rate, *betas, eps=epsilon)
    return optim.AdamW(groups, lr=rate, betas=betas, eps=epsilon)


class MindSporeLoop:
    def __init__(self, architecture, options):
        port = loaded_port(architecture, options)
        self.model, self.changes, self.kind = port.model, port.training, options.optimizer
        self.model.set_train(not self.changes.get("eval_mode"))
        self.loss_of = self.changes.get("loss", architecture.loss)
        self.trained = [one for one in self.model.trainable_params() if one.name != self.changes.get("frozen")]
        self.optimizer = make_optimizer(self.kind, self.trained, self.changes)
        self.steps_begun = 0

    def step(self, batch):
        """Returns the loss, and the gradients by name."""
        self.steps_begun += 1
        if self.steps_begun == self.changes.get("restart_optimizer_at"):
            self.optimizer = make_optimizer(self.kind, self.trained, self.changes)
        batch = self.changes.get("batch", dict)(batch)

        def forward(*tensors):
            return self.loss_of("mindspore", self.model, dict(zip(batch, tensors)))

        parameters = self.optimizer.parameters
        tensors = [ms.Tensor(np.ascontiguousarray(array)) for array in batch.values()]
        loss, gradients = ms.value_and_grad(forward, None, parameters)(*tensors)
        clip = self.changes.get("clip")
        self.optimizer(ops.clip_by_global_norm(gradients, clip) if clip else gradients)
        return float(loss), {one.name: gradient for one, gradient in zip(parameters, gradients)}
