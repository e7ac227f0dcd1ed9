"""Six families of models with named parts, for faults.py to tamper with. Each is written once for both frameworks."""

import numpy as np
from models import floats, integers


def chain(fw, *layers):
    class Chain(fw.Layer):
        def __init__(self):
            super().__init__()
            for index, layer in enumerate(layers):
                setattr(self, f"n{index}", layer)

        def forward(self, x):
            for index in range(len(layers)):
                x = getattr(self, f"n{index}")(x)
            return x

    return Chain()


def holder(fw, name, forward, **parts):
    """A layer of the class `name` with these attributes, which computes forward(self, …)."""

    def __init__(self):
        fw.Layer.__init__(self)
        for key, part in parts.items():
            setattr(self, key, part)

    return type(name, (fw.Layer,), {"__init__": __init__, "forward": forward})()


def images(rng):
    return rng.random((8, 3, 16, 16), np.float32), integers(rng, 10, 8)


def tokens(rng):
    return integers(rng, 100, 4, 16), integers(rng, 100, 64)


def resnet(fw):
    def block(channels, width, stride):
        def forward(self, x):
            out = self.bn2(self.conv2(self.act1(self.bn1(self.conv1(x)))))
            return self.act2(out + (self.skip(x) if stride > 1 else x))

        convs = {"conv1": fw.Conv2d(channels, width, 3, stride, False), "bn1": fw.BatchNorm2d(width), "act1": fw.ReLU()}
        convs |= {
            "conv2": fw.Conv2d(width, width, 3, 1, False),
            "bn2": fw.BatchNorm2d(width),
            "act2": fw.LeakyReLU(0.01),
        }
        return holder(
            fw, "Block", forward, **convs, **({"skip": fw.Conv2d(channels, width, 1, stride)} if stride > 1 else {})
        )

    def forward(self, x):
        return self.fc(self.blocks(self.pool(self.act(self.bn(self.stem(x))))).mean((2, 3)))

    stem = {"stem": fw.Conv2d(3, 16, 3, 1, False), "bn": fw.BatchNorm2d(16), "act": fw.ReLU(), "pool": fw.MaxPool2d(2)}
    blocks = chain(fw, block(16, 16, 1), block(16, 32, 2), block(32, 32, 1), block(32, 32, 2))
    return holder(fw, "ResNet", forward, **stem, blocks=blocks, fc=fw.Linear(32, 10)), images


def heads(x, count):
    return x.reshape(x.shape[0], x.shape[1], count, -1).swapaxes(1, 2)


def attend(fw, self, q, k, v, mask=0):
    scores = q @ k.swapaxes(2, 3) * self._scale + mask
    return (fw.softmax(scores, -1) @ v).swapaxes(1, 2).reshape(q.shape[0], q.shape[2], -1)


def vit(fw):
    def attention(self, x):
        qkv = self.qkv(x)
        return self.out(attend(fw, self, *(heads(qkv[:, :, 64 * k : 64 * k + 64], 4) for k in range(3))))

    def block(self, x):
        x = x + self.drop(self.attention(self.norm1(x)))
        return x + self.fc2(self.act(self.fc1(self.norm2(x))))

    def make():
        own = holder(fw, "Attention", attention, qkv=fw.Linear(64, 192), out=fw.Linear(64, 64), _scale=0.25)
        mlp = {"norm2": fw.LayerNorm(64), "fc1": fw.Linear(64, 128), "act": fw.GELU(), "fc2": fw.Linear(128, 64)}
        return holder(fw, "Block", block, norm1=fw.LayerNorm(64), attention=own, drop=fw.Dropout(0.0), **mlp)

    def forward(self, x):
        x = self.patches(x).reshape(8, 64, 16).swapaxes(1, 2) * 0.3 + self.position
        return self.head(self.norm(self.blocks(x)).mean(1))

    parts = {
        "position": fw.Parameter(16, 64),
        "patches": fw.Conv2d(3, 64, 5, 4),
        "blocks": chain(fw, make(), make(), make()),
    }
    return holder(fw, "ViT", forward, **parts, norm=fw.LayerNorm(64), head=fw.Linear(64, 10)), images


def rms_norm(fw):
    """Its epsilon is private, so only the numbers can show it."""

    def forward(self, x):
        return x * fw.rsqrt((x * x).mean(-1, True) + self._eps) * self.weight

    return holder(fw, "RMSNorm", forward, weight=fw.Parameter(64), _eps=1e-5)


def language_model(fw, name, body):
    def forward(self, x):
        return self.head(self.norm(self.body(self.embed(x)))).reshape(-1, 100)

    return holder(
        fw, name, forward, embed=fw.Embedding(100, 64), body=body, norm=rms_norm(fw), head=fw.Linear(64, 100)
    ), tokens


def gated(fw):
    def forward(self, x):
        return self.down(self.act(self.gate(x)) * self.up(x))

    act = holder(fw, "Swish", lambda _, x: fw.silu(x))
    return holder(fw, "MLP", forward, gate=fw.Linear(64, 96), act=act, up=fw.Linear(64, 96), down=fw.Linear(96, 64))


def llama(fw):
    angles = np.outer(np.arange(16), 10000.0 ** -np.linspace(0, 1, 8, endpoint=False))
    cos, sin = (fw.tensor(f(angles).astype(np.float32)) for f in (np.cos, np.sin))
    mask = fw.tensor(np.triu(np.full((16, 16), -np.inf, np.float32), 1))

    def rotary(self, x):
        a, b = (x[..., ::2], x[..., 1::2]) if self._interleaved else (x[..., :8], x[..., 8:])
        turned = [a * cos - b * sin, a * sin + b * cos]
        return fw.stack(turned, -1).reshape(x.shape) if self._interleaved else fw.cat(turned, -1)

    def attention(self, x):
        q, k, v = self.rope(heads(self.q(x), 4)), self.rope(heads(self.k(x), 2)), heads(self.v(x), 2)
        k, v = (fw.stack([one, one], 2).reshape(4, 4, 16, 16) for one in (k, v))
        return self.o(attend(fw, self, q, k, v, mask))

    def block(self, x):
        x = x + self.attention(self.norm1(x))
        return x + self.mlp(self.norm2(x))

    def make():
        projections = {name: fw.Linear(64, width) for name, width in {"q": 64, "k": 32, "v": 32, "o": 64}.items()}
        own = holder(
            fw,
            "Attention",
            attention,
            **projections,
            rope=holder(fw, "Rotary", rotary, _interleaved=False),
            _scale=0.25,
        )
        return holder(fw, "Block", block, norm1=rms_norm(fw), attention=own, norm2=rms_norm(fw), mlp=gated(fw))

    return language_model(fw, "Llama", chain(fw, make(), make(), make()))


def lstm(fw):
    def forward(self, x):
        return self.fc(self.drop(self.norm(self.lstm(self.act(self.inner(x * 8)))[0])))

    parts = {"inner": fw.Linear(64, 64), "act": fw.LeakyReLU(0.01), "lstm": fw.LSTM(64, 64, batch_first=True)}
    return language_model(
        fw,
        "Tagger",
        holder(fw, "Body", forward, **parts, norm=fw.LayerNorm(64), drop=fw.Dropout(0.0), fc=fw.Linear(64, 64)),
    )


def moe(fw):
    """Each token takes the experts whose score is above the mean."""

    def mixture(self, x):
        scores = fw.relu(fw.softmax(self.router(self.norm(x)), -1) - 0.25)
        return x + sum(scores[..., k : k + 1] * getattr(self, f"expert{k}")(x * 8) for k in range(4))

    def make():
        experts = {f"expert{k}": gated(fw) for k in range(4)}
        return holder(fw, "Mixture", mixture, norm=fw.LayerNorm(64), router=fw.Linear(64, 4), **experts)

    return language_model(fw, "Experts", chain(fw, make(), make()))


def gnn(fw):
    links = np.random.default_rng(0).random((48, 48)) < 0.08
    links = (links | links.T | np.eye(48, dtype=bool)).astype(np.float32)
    spread = fw.tensor(links / np.sqrt(np.outer(links.sum(0), links.sum(0))))

    def conv(self, x):
        return self.act(self.bn(self.own(x) + self.neighbours(spread @ x)))

    def make(act):
        return holder(
            fw, "SageConv", conv, own=fw.Linear(32, 32), neighbours=fw.Linear(32, 32), bn=fw.BatchNorm1d(32), act=act
        )

    model = chain(
        fw,
        fw.Linear(12, 32),
        make(fw.LeakyReLU(0.01)),
        fw.Dropout(0.0),
        make(fw.GELU()),
        make(fw.ReLU()),
        fw.Linear(32, 5),
    )
    return model, lambda rng: (floats(rng, 48, 12), integers(rng, 5, 48))


FAMILIES = {family.__name__: family for family in (resnet, vit, llama, lstm, moe, gnn)}
