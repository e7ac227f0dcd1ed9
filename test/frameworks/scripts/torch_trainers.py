"""One model, trained with the calls that large trainers make. It is run by record_styles.py."""

import contextlib
import hashlib

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode


class Net(nn.Module):
    """Its norms start out equal, so their values cannot tell which master weight is whose."""

    def __init__(self, style):
        super().__init__()
        self.fc, self.first = nn.Linear(6, 8), nn.LayerNorm(8, eps=0.1 if "epsilon" in style else 1e-5)
        self.act, self.second, self.head = nn.Tanh(), nn.LayerNorm(8), nn.Linear(8, 3)

    def forward(self, x):
        return self.head(self.second(self.act(self.first(self.fc(x)))))


def keep_in_main_grad(parameter):
    parameter.main_grad += parameter.grad
    parameter.grad = None


def run_engine(loss):
    torch.autograd.Variable._execution_engine.run_backward(
        (loss,), (torch.ones_like(loss),), False, False, (), allow_unreachable=True, accumulate_grad=True
    )


class Watchful:
    """Notes every call that reaches the script's objects."""

    def __init__(self):
        self.calls = calls = []

        class Functions(TorchFunctionMode):
            def __torch_function__(self, function, types, args=(), kwargs=None):
                calls.append(function.__name__)
                return function(*args, **(kwargs or {}))

        class Kernels(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                calls.append(str(function))
                return function(*args, **(kwargs or {}))

        class Tensor(torch.Tensor):
            @classmethod
            def __torch_function__(cls, function, types, args=(), kwargs=None):
                calls.append(function.__name__)
                return super().__torch_function__(function, types, args, kwargs)

        self.functions, self.kernels, self.tensor = Functions, Kernels, Tensor

    def watch(self, target, *names):
        def watched(name, method):
            def run(*args, **kwargs):
                self.calls.append(name)
                return method(*args, **kwargs)

            return run

        kind = type(target)
        target.__class__ = type(kind.__name__, (kind,), {name: watched(name, getattr(kind, name)) for name in names})


def train(style):
    torch.manual_seed(0)
    dtype = torch.bfloat16 if "bfloat16" in style else torch.float32
    model = Net(style).to(dtype)
    batches = [(torch.randn(8, 6).to(dtype), torch.randint(3, (8,))) for _ in range(3)]
    weights = trained = list(model.parameters())
    if "master" in style:
        trained = [weight.detach().float().clone().requires_grad_() for weight in weights]
    # A tensor of the script's own that equals a bias which the optimizer lacks. It is no master weight.
    loose = torch.zeros(8, requires_grad=True)
    optimized = [loose if "loose" in style and one is model.first.bias else one for one in trained]
    rate = 1e-4 * (1.5 if "rate" in style else 1) if "slow" in style else 0.05
    optimizer = torch.optim.SGD(optimized[::-1], rate)
    for weight in weights if "main_grad" in style else []:
        weight.main_grad = torch.zeros_like(weight, dtype=torch.float32)
        weight.register_post_accumulate_grad_hook(keep_in_main_grad)
    if "allocate" in style:
        for one in trained:
            one.grad = torch.zeros_like(one)
        optimizer.step()

    watchful, scaler = Watchful(), torch.amp.GradScaler("cpu", enabled="watched" in style)
    modes = {"function_mode": watchful.functions, "dispatch_mode": watchful.kernels}
    mode = next((modes[name] for name in style & modes.keys()), contextlib.nullcontext)
    if "watched" in style:
        watchful.watch(model, "parameters", "buffers", "children", "state_dict", "__hash__", "__eq__", "__repr__")
        watchful.watch(optimizer, "state_dict", "__hash__", "__eq__", "__repr__")
        watchful.watch(scaler, "get_scale", "is_enabled")
        batches = [(x.as_subclass(watchful.tensor), y) for x, y in batches]

    def compiled(function, name):
        return torch.compile(function, backend="aot_eager") if name in style else function

    if "compile_in_place" in style:
        model.compile(backend="aot_eager")
    run = compiled(model.forward, "compile_forward") if "compile_forward" in style else compiled(model, "compile")
    loss_of = compiled(lambda x, y: nn.functional.cross_entropy(run(x).float(), y), "compile_loss")
    losses = []

    def backward(x, y):
        loss = loss_of(x * (1.01 if "inputs" in style else 1), y) / 2
        loss = loss + loose.sum() if "loose" in style else loss
        (run_engine if "engine" in style else torch.Tensor.backward)(scaler.scale(loss))
        losses.append(loss.item())

    def last_backward(x, y):
        backward(x, y)
        for weight, own in zip(weights, trained) if style & {"master", "main_grad"} else []:
            own.grad = (weight.main_grad if "main_grad" in style else weight.grad).float().clone()
        if "clip" in style:
            nn.utils.clip_grad_norm_(trained, 0.1)

    def step(x, y):
        backward(x[:4], y[:4])
        if "closure" in style:
            optimizer.step(lambda: last_backward(x[4:], y[4:]))
        else:
            last_backward(x[4:], y[4:])
            scaler.step(optimizer)
            scaler.update()

    step = compiled(step, "compile_step")
    for x, y in batches:
        for one in [*weights, *trained, loose]:
            one.grad = None
            getattr(one, "main_grad", torch.zeros(())).zero_()
        with mode():
            step(x, y)
        for weight, own in zip(weights, trained) if "master" in style and "no_copy" not in style else []:
            weight.data.copy_(own)

    if any(name.startswith("compile") for name in style):
        torch.compiler.reset()
    digest = hashlib.sha256(b"".join(one.detach().float().numpy().tobytes() for one in weights + trained))
    return {"losses": losses, "weights": digest.hexdigest(), "calls": " ".join(watchful.calls)}
