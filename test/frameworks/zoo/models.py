"""Small models of unlike families. Each builder returns a model, its loss, and a maker of batches."""

import numpy as np


def floats(rng, *shape):
    return rng.standard_normal(shape).astype(np.float32)


def integers(rng, top, *shape):
    return rng.integers(0, top, shape).astype(np.int32)


def squared_error(output, target):
    return ((output - target) ** 2).mean()


def mlp(fw):
    """Wide enough for ReLU ties to flip, with biases whose gradient BatchNorm makes zero."""

    class Mlp(fw.Layer):
        def __init__(self):
            super().__init__()
            self.fc1, self.bn1 = fw.Linear(64, 512), fw.BatchNorm1d(512)
            self.fc2, self.act = fw.Linear(512, 512), fw.LeakyReLU(0.1)
            self.fc3, self.fc4 = fw.Linear(512, 512), fw.Linear(512, 10)

        def forward(self, x):
            x = self.act(self.fc2(fw.relu(self.bn1(self.fc1(x)))))
            return self.fc4(fw.relu(self.fc3(x)))

    return Mlp(), fw.cross_entropy, lambda rng: (floats(rng, 256, 64), integers(rng, 10, 256))


def regressor(fw):
    """Tiny, with saturating activations and unnormalised inputs."""
    layers = [fw.Linear(5, 12), fw.Tanh(), fw.Linear(12, 12), fw.Sigmoid(), fw.Linear(12, 9), fw.ReLU()]
    model = fw.Sequential(*layers, fw.Linear(9, 1))
    return model, squared_error, lambda rng: (3 * floats(rng, 6, 5) + 1, floats(rng, 6, 1))


def cnn(fw):
    """Images with a flat background, where max-pool meets exact ties."""

    class Cnn(fw.Layer):
        def __init__(self):
            super().__init__()
            self.conv1, self.conv2 = fw.Conv2d(1, 16, 5), fw.Conv2d(16, 32, 3)
            self.relu, self.pool = fw.ReLU(), fw.MaxPool2d(2)
            self.fc1, self.fc2 = fw.Linear(32 * 7 * 7, 64), fw.Linear(64, 10)

        def forward(self, x):
            x = self.pool(self.relu(self.conv1(x)))
            x = self.pool(fw.relu(self.conv2(x)))
            return self.fc2(fw.relu(self.fc1(x.reshape(x.shape[0], -1))))

    def batch(rng):
        x = np.zeros((32, 1, 28, 28), np.float32)
        x[:, :, 8:20, 8:20] = rng.random((32, 1, 12, 12))
        return x, integers(rng, 10, 32)

    return Cnn(), fw.cross_entropy, batch


def resnet(fw):
    """Deep, and at the end with only a few values behind each BatchNorm statistic."""

    class Block(fw.Layer):
        def __init__(self, channels, width, stride):
            super().__init__()
            self.conv1, self.bn1 = fw.Conv2d(channels, width, 3, stride), fw.BatchNorm2d(width)
            self.conv2, self.bn2 = fw.Conv2d(width, width, 3, bias=False), fw.BatchNorm2d(width)
            self.relu = fw.ReLU()
            self.skip = fw.Conv2d(channels, width, 1, stride) if stride > 1 else None

        def forward(self, x):
            out = self.bn2(self.conv2(self.relu(self.bn1(self.conv1(x)))))
            return self.relu(out + (x if self.skip is None else self.skip(x)))

    class ResNet(fw.Layer):
        def __init__(self):
            super().__init__()
            self.stem = fw.Sequential(fw.Conv2d(3, 16, 3), fw.BatchNorm2d(16), fw.ReLU())
            plan = [(16, 16, 1), (16, 32, 2), (32, 32, 1), (32, 32, 2), (32, 64, 2), (64, 64, 2), (64, 64, 2)]
            self.blocks = fw.Sequential(*(Block(*sizes) for sizes in plan))
            self.fc = fw.Linear(64, 10)

        def forward(self, x):
            return self.fc(self.blocks(self.stem(x)).mean((2, 3)))

    def batch(rng):
        return rng.random((4, 3, 32, 32), np.float32), integers(rng, 10, 4)

    return ResNet(), fw.cross_entropy, batch


def autoencoder(fw):
    class Autoencoder(fw.Layer):
        def __init__(self):
            super().__init__()
            self.down, self.norm1, self.act = fw.Conv2d(3, 16, 3), fw.GroupNorm(4, 16), fw.GELU()
            self.middle, self.norm2 = fw.Conv2d(16, 16, 3), fw.GroupNorm(16, 16)
            self.up, self.pool = fw.Conv2d(32, 3, 1), fw.AvgPool2d(2)

        def forward(self, x):
            skip = self.act(self.norm1(self.down(x)))
            return self.pool(self.up(fw.cat([fw.silu(self.norm2(self.middle(skip))), skip], 1)))

    return Autoencoder(), squared_error, lambda rng: (floats(rng, 2, 3, 32, 32), floats(rng, 2, 3, 16, 16))


def language_model(fw, body, width):
    class LanguageModel(fw.Layer):
        def __init__(self):
            super().__init__()
            self.embed, self.body, self.head = fw.Embedding(200, width), body, fw.Linear(width, 200)

        def forward(self, tokens):
            return self.head(self.body(self.embed(tokens) * width**0.5)).reshape(-1, 200)

    return LanguageModel(), fw.cross_entropy, lambda rng: (integers(rng, 200, 4, 32), integers(rng, 200, 128))


def decoder(fw):
    """Llama's style: a hand-written RMSNorm, a gated MLP, and attention with large logits and a -inf mask."""
    mask = fw.tensor(np.triu(np.full((32, 32), -np.inf, np.float32), 1))

    class RMSNorm(fw.Layer):
        def __init__(self):
            super().__init__()
            self.weight, self.eps = fw.Parameter(96), 1e-5

        def forward(self, x):
            return x * fw.rsqrt((x * x).mean(-1, True) + self.eps) * self.weight

    class Attention(fw.Layer):
        def __init__(self):
            super().__init__()
            self.q, self.k, self.v, self.o = (fw.Linear(96, 96) for _ in range(4))

        def forward(self, x, mask):
            q, k, v = (layer(x).reshape(4, 32, 4, 24).swapaxes(1, 2) for layer in (self.q, self.k, self.v))
            return self.o((fw.softmax(q @ k.swapaxes(2, 3) + mask, -1) @ v).swapaxes(1, 2).reshape(4, 32, 96))

    class Block(fw.Layer):
        def __init__(self):
            super().__init__()
            self.norm1, self.attention, self.norm2 = RMSNorm(), Attention(), RMSNorm()
            self.gate, self.up, self.down = fw.Linear(96, 256), fw.Linear(96, 256), fw.Linear(256, 96)

        def forward(self, x):
            x = x + self.attention(self.norm1(x), mask)
            h = self.norm2(x)
            return x + self.down(fw.silu(self.gate(h)) * self.up(h))

    return language_model(fw, fw.Sequential(Block(), Block(), Block(), RMSNorm()), 96)


def encoder(fw):
    """Post-norm blocks on the frameworks' own attention layers."""

    class Block(fw.Layer):
        def __init__(self):
            super().__init__()
            self.attention, self.norm1 = fw.MultiheadAttention(64, 4, batch_first=True), fw.LayerNorm(64)
            self.fc1, self.act, self.fc2 = fw.Linear(64, 128), fw.GELU(), fw.Linear(128, 64)
            self.norm2 = fw.LayerNorm(64)

        def forward(self, x):
            x = self.norm1(x + self.attention(x, x, x)[0])
            return self.norm2(x + self.fc2(self.act(self.fc1(x))))

    return language_model(fw, fw.Sequential(*(Block() for _ in range(6))), 64)


def recurrent(fw):
    class Recurrent(fw.Layer):
        def __init__(self):
            super().__init__()
            self.lstm, self.norm = fw.LSTM(48, 48, batch_first=True), fw.LayerNorm(48)
            self.gru = fw.GRU(48, 48, batch_first=True)

        def forward(self, x):
            return self.gru(self.norm(self.lstm(x)[0]))[0]

    return language_model(fw, Recurrent(), 48)


MODELS = {model.__name__: model for model in (mlp, regressor, cnn, resnet, autoencoder, decoder, encoder, recurrent)}
