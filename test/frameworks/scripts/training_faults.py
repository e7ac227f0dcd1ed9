"""Records a small language model's training once for each job: python training_faults.py JOBS.json

A job has an `output` folder, a `framework`, and optionally the code of its `optimizer`, the `keywords` that replace
those in that code, the keywords of its `loss`, its `faults`, the `length` of its sequences, its detailed `steps`
and its `level`. A job with `pictures` trains a classifier instead.
"""

import copy
import json
import sys
from pathlib import Path

import mg_align
import numpy as np

WORDS, WIDTH, ROWS, STEPS, IGNORED = 40, 8, 4, 7, -100
LATE_STEP = 5
"""Where the faults that begin late do so."""


def batches(length):
    """The later rows are shorter, so that micro-batches hold different numbers of labels."""
    tokens = np.random.default_rng(0).integers(1, WORDS, (STEPS, ROWS, length))
    for row in range(1, ROWS):
        tokens[:, row, length - row * length // 5 :] = 0
    return zip(tokens, np.where(tokens == 0, IGNORED, tokens))


def initial(shape):
    return np.random.default_rng(int(np.prod(shape))).normal(0, 0.5, shape).astype(np.float32)


def build_optimizer(job, **names):
    code = job["optimizer"]
    if "keywords" not in job:
        return eval(code, names)
    maker, arguments = code.split("(params", 1)
    keywords = {**eval(f"dict(_=0{arguments}"), **eval(f"dict({job['keywords']})")}
    del keywords["_"]
    return eval(maker, names)(names["params"], **keywords)


class ByHand:
    """Adam as a script writes it, with no optimizer for the probe to read settings from."""

    def __init__(self, params, beta2=0.999, inside=False):
        self.params, self.beta2, self.inside, self.count = params, beta2, inside, 0
        self.moments = [(0, 0)] * len(params)

    def step(self):
        self.count += 1
        for at, one in enumerate(self.params):
            mean, square = self.moments[at]
            self.moments[at] = 0.9 * mean + 0.1 * one.grad, self.beta2 * square + (1 - self.beta2) * one.grad**2
            mean, square = (
                self.moments[at][0] / (1 - 0.9**self.count),
                self.moments[at][1] / (1 - self.beta2**self.count),
            )
            one.data -= 0.01 * mean / ((square + 1e-8).sqrt() if self.inside else square.sqrt() + 1e-8)


def train_torch(job, faults):
    import torch
    from torch import nn

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.mix = nn.Embedding(WORDS, WIDTH), nn.Linear(WIDTH, WIDTH)
            self.again, self.head = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WORDS)
            for one in self.parameters():
                one.data = torch.from_numpy(initial(tuple(one.shape)))
            if "teacher" in faults:
                self.teacher = copy.deepcopy(self.mix).requires_grad_(False)

        def forward(self, tokens):
            hidden = self.embed(tokens)
            mixed = self.mix(hidden.detach() if "detached" in faults else hidden)
            if "teacher" in faults:
                mixed = mixed + self.teacher(hidden)
            return self.head(self.again(hidden + mixed.tanh()).tanh())

    def loss_of(logits, labels):
        if "unshifted" not in faults:
            labels = nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
        if "padding-counts" in faults:
            labels = labels.clamp(min=0)
        options = eval(f"dict({job.get('loss', '')})", {"torch": torch})
        if "softmax-twice" in faults:
            logits = logits.softmax(-1)
        if faults & {"sequence-means", "all-classes"}:
            each = nn.functional.cross_entropy(logits.mT, labels, reduction="none")
            counts = (labels != IGNORED).sum(1)
            return (each.sum(1) / counts).mean() if "sequence-means" in faults else each.sum() / logits.numel()
        if "all-positions" in faults:
            options["reduction"] = "none"
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), **options).mean()
        return loss + 1e-3 * sum(one.square().sum() for one in params) if "penalty" in faults else loss

    def follow():
        for teacher, student in zip(model.teacher.parameters(), model.mix.parameters()):
            teacher.data.lerp_(student.data, 0.1 if "quick-teacher" in faults else 0.01)

    def rate(step):
        step = 0 if "unstepped" in faults else 2 * step if "twice" in faults else step
        return (step + 1 + ("early" in faults)) / 20 if "schedule" in faults else 1

    model = Model()
    params = [one for one in model.parameters() if one.requires_grad]
    optimizer = build_optimizer(job, torch=torch, params=params, ByHand=ByHand)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate) if "schedule" in faults else None
    saved, first = Path(job["output"]).with_name("checkpoint.pt"), 1
    if "resumes" in faults:
        weights, moments = torch.load(saved)
        model.load_state_dict(weights)
        if "weights-only" not in faults:
            optimizer.load_state_dict(moments)
        first = 3
    data = list(batches(job.get("length", 12)))
    for step in range(first, STEPS + 1):
        tokens, labels = (torch.from_numpy(one) for one in data[step - (first if "data-restarts" in faults else 1)])
        if "saves" in faults and step == 3:
            torch.save([model.state_dict(), optimizer.state_dict()], saved)
        if step == LATE_STEP and "restarted" in faults:
            optimizer.state.clear()
        for state in optimizer.state.values() if step == LATE_STEP and "recounted" in faults else ():
            state["step"].zero_()
        if "uncleared" not in faults:
            model.zero_grad()
        pieces = 2 if "pieces" in faults else 1
        for some, theirs in zip(tokens.chunk(pieces), labels.chunk(pieces)):
            share = (theirs[:, 1:] != IGNORED).sum() / (labels[:, 1:] != IGNORED).sum()
            (loss_of(model(some), theirs) * (1 / pieces if "means" in faults else share)).backward()
            if "clips-each" in faults:
                nn.utils.clip_grad_norm_(params, 0.1)
        if "clips" in faults:
            nn.utils.clip_grad_norm_(params, 0.1)
        if "teacher-first" in faults:
            follow()
        optimizer.step()
        if "teacher" in faults and not faults & {"teacher-first", "idle-teacher"}:
            follow()
        if schedule:
            schedule.step()


def train_pictures(job):
    """One step on pictures that the job's `pictures` code makes from larger ones, `x`."""
    import torch
    from torch.nn.functional import cross_entropy, interpolate

    torch.manual_seed(0)
    mean, deviation = torch.tensor([[0.5, 0.45, 0.4], [0.25, 0.2, 0.3]])[..., None, None]
    names = {
        "torch": torch,
        "x": 0.8 * interpolate(torch.rand(8, 3, 6, 6), 48, mode="bicubic") + 0.2 * torch.rand(8, 3, 48, 48),
        "small": lambda x, **options: interpolate(x, **{"size": 20, "mode": "bilinear", "antialias": True, **options}),
        "normal": lambda x: (x - mean) / deviation,
    }
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(1200, 8))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    cross_entropy(model(eval(job["pictures"], names)), torch.arange(8)).backward()
    optimizer.step()


def train_mindspore(job, faults):
    import mindspore
    import mindspore.experimental.optim
    import mindspore.mint.optim
    from mindspore import nn, ops

    class Model(nn.Cell):
        def __init__(self):
            super().__init__()
            self.embed, self.mix = nn.Embedding(WORDS, WIDTH), nn.Dense(WIDTH, WIDTH)
            self.again, self.head = nn.Dense(WIDTH, WIDTH), nn.Dense(WIDTH, WORDS)

        def construct(self, tokens):
            hidden = self.embed(tokens)
            return self.head(self.again(hidden + self.mix(hidden).tanh()).tanh())

    model = Model().set_train()
    params = model.trainable_params()
    for one in params:
        one.set_data(mindspore.Tensor(initial(one.shape)))
    optimizer = build_optimizer(job, mindspore=mindspore, params=params)
    options = eval(f"dict({job.get('loss', '')})")

    def loss_of(tokens, labels):
        return ops.cross_entropy(model(tokens).reshape(-1, WORDS), labels, **options)

    for tokens, labels in batches(job.get("length", 12)):
        shifted = np.pad(labels[:, 1:], ((0, 0), (0, 1)), constant_values=IGNORED).reshape(-1)
        tensors = mindspore.Tensor(tokens), mindspore.Tensor(shifted.astype(np.int32))
        optimizer(mindspore.value_and_grad(loss_of, None, params)(*tensors)[1])


if __name__ == "__main__":
    for one in json.loads(Path(sys.argv[1]).read_text()):
        __import__(one["framework"])
        mg_align.start(one["output"], steps=one.get("steps", "1-2"), level=one.get("level", "stats"))
        if "pictures" in one:
            train_pictures(one)
        else:
            {"torch": train_torch, "mindspore": train_mindspore}[one["framework"]](one, set(one.get("faults", ())))
        mg_align.stop()
