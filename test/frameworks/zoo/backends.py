"""PyTorch and MindSpore behind one small interface, so that each model of the zoo is written once."""

import contextlib

import numpy as np


class Torch:
    def __init__(self):
        import torch
        from torch import nn

        self.torch, self.nn, self.Layer = torch, nn, nn.Module
        functional = nn.functional
        self.relu, self.gelu, self.silu = functional.relu, functional.gelu, functional.silu
        self.tanh, self.rsqrt, self.cat, self.softmax = torch.tanh, torch.rsqrt, torch.cat, torch.softmax
        self.cross_entropy = lambda logits, labels: functional.cross_entropy(logits, labels.long())
        self.Sequential, self.Linear, self.Embedding = nn.Sequential, nn.Linear, nn.Embedding
        self.BatchNorm1d, self.BatchNorm2d, self.GroupNorm = nn.BatchNorm1d, nn.BatchNorm2d, nn.GroupNorm
        self.ReLU, self.Tanh, self.Sigmoid, self.LeakyReLU = nn.ReLU, nn.Tanh, nn.Sigmoid, nn.LeakyReLU
        self.MaxPool2d = self.pool(nn.MaxPool2d)
        self.AvgPool2d = self.pool(nn.AvgPool2d)
        self.LSTM, self.GRU, self.MultiheadAttention = nn.LSTM, nn.GRU, nn.MultiheadAttention
        self.stack, self.Dropout = torch.stack, nn.Dropout

    @staticmethod
    def pool(kind):
        return lambda size: kind(size, size)

    def Conv2d(self, channels, width, size, stride=1, bias=True):
        return self.nn.Conv2d(channels, width, size, stride, size // 2, bias=bias)

    def LayerNorm(self, width):
        return self.nn.LayerNorm(width, eps=1e-5)

    def GELU(self):
        return self.nn.GELU()

    def Parameter(self, *shape):
        return self.nn.Parameter(self.torch.zeros(shape))

    def tensor(self, values):
        return self.torch.from_numpy(values)

    def layers(self, model):
        return list(model.named_modules())

    def parameters(self, model):
        return list(model.named_parameters())

    def own_parameters(self, layer):
        return dict(layer.named_parameters(recurse=False))

    def assign(self, parameter, values):
        parameter.data = self.tensor(values)

    def rewire(self, layer, change):
        forward = layer.forward
        layer.forward = lambda *args, **kwargs: change(forward, *args, **kwargs)

    def detach(self, x):
        return x.detach()

    def trainer(self, model, loss_of, optimizer, rate, decay, precision):
        torch = self.torch
        torch.backends.mkldnn.enabled = precision != "bfloat16"  # it has no bfloat16 LSTM on some processors
        if precision == "float64":
            model.double()
        kind, options = {
            "sgd": (torch.optim.SGD, {"momentum": 0.9}),
            "adam": (torch.optim.Adam, {}),
            "adamw": (torch.optim.AdamW, {}),
        }[optimizer]
        update = kind(model.parameters(), lr=rate, weight_decay=decay, **options)

        def step(*batch):
            batch = [self.tensor(part) for part in batch]
            batch = [part.double() if precision == "float64" and part.is_floating_point() else part for part in batch]
            low = precision in ("bfloat16", "float16")
            with torch.autocast("cpu", getattr(torch, precision)) if low else contextlib.nullcontext():
                loss = loss_of(model(batch[0]), batch[1])
            update.zero_grad()
            loss.backward()
            update.step()

        return step


class MindSpore:
    def __init__(self):
        import mindspore as ms
        from mindspore import nn, ops

        with contextlib.suppress(RuntimeError):  # it may be set only once in a process
            ms.device_context.cpu.op_tuning.threads_num(1)
        ms.runtime.launch_blocking()  # these models are so small that handing work to another thread only slows them

        class Layer(nn.Cell):
            def construct(self, *args):
                return self.forward(*args)

        self.ms, self.nn, self.Layer = ms, nn, Layer
        self.relu, self.gelu, self.silu, self.tanh, self.rsqrt = ops.relu, ops.gelu, ops.silu, ops.tanh, ops.rsqrt
        self.cat, self.softmax, self.cross_entropy = ops.cat, ops.softmax, ops.cross_entropy
        self.detach, self.stack = ops.stop_gradient, ops.stack
        self.Dropout = lambda rate: nn.Dropout(p=rate)
        self.Sequential, self.Linear, self.Embedding = nn.SequentialCell, nn.Dense, nn.Embedding
        self.BatchNorm1d, self.BatchNorm2d, self.GroupNorm = nn.BatchNorm1d, nn.BatchNorm2d, nn.GroupNorm
        self.ReLU, self.Tanh, self.Sigmoid, self.LeakyReLU = nn.ReLU, nn.Tanh, nn.Sigmoid, nn.LeakyReLU
        self.MaxPool2d = Torch.pool(nn.MaxPool2d)
        self.AvgPool2d = Torch.pool(nn.AvgPool2d)
        self.LSTM, self.GRU, self.MultiheadAttention = nn.LSTM, nn.GRU, nn.MultiheadAttention

    def Conv2d(self, channels, width, size, stride=1, bias=True):
        return self.nn.Conv2d(channels, width, size, stride, "pad", size // 2, has_bias=bias)

    def LayerNorm(self, width):
        return self.nn.LayerNorm((width,), epsilon=1e-5)

    def GELU(self):
        return self.nn.GELU(approximate=False)

    def Parameter(self, *shape):
        return self.ms.Parameter(np.zeros(shape, np.float32))

    def tensor(self, values):
        return self.ms.Tensor(values)

    def layers(self, model):
        return list(model.cells_and_names())

    def parameters(self, model):
        return [(parameter.name, parameter) for parameter in model.trainable_params()]

    def own_parameters(self, layer):
        own = layer.get_parameters(expand=False)
        return {one.name.rpartition(".")[2]: one for one in own if one.requires_grad}

    def assign(self, parameter, values):
        parameter.set_data(self.tensor(values))

    def rewire(self, layer, change):
        construct = layer.construct
        layer.construct = lambda *args, **kwargs: change(construct, *args, **kwargs)

    def trainer(self, model, loss_of, optimizer, rate, decay, precision):
        from mindspore.experimental import optim

        weights = model.trainable_params()
        if optimizer == "sgd":
            update = self.nn.SGD([{"params": weights, "weight_decay": decay}], rate, momentum=0.9)
        else:
            update = optim.AdamW(weights, lr=rate, weight_decay=decay if optimizer == "adamw" else 0.0)
        model.set_train()
        gradients_of = self.ms.value_and_grad(lambda x, y: loss_of(model(x), y), None, update.parameters)

        def step(*batch):
            gradients = gradients_of(*map(self.tensor, batch))[1]
            if optimizer == "adam":  # MindSpore's own Adams place epsilon otherwise than PyTorch's
                gradients = tuple(gradient + decay * weight for gradient, weight in zip(gradients, update.parameters))
            update(gradients)

        return step
