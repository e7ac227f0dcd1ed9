"""transformer_torch.py ported to MindSpore, with other names, and trained by a value_and_grad loop."""

import inputs
import mindspore as ms
import numpy as np
from mindspore import mint, nn, ops
from mindspore.experimental import optim

VOCABULARY, WIDTH, HEADS, LENGTH = 96, 64, 4, 16

args = inputs.arguments(__doc__, ["tanh-gelu", "layernorm-eps", "transposed", "no-weight-decay", "wrong-backward"])


class GeluWithWrongBackward(nn.Cell):
    """Right forward; backward uses the derivative's first term only."""

    def construct(self, x):
        return ops.gelu(x)

    def bprop(self, x, out, dout):
        return (dout * 0.5 * (1 + ops.erf(x / 2**0.5)),)


class SelfAttention(nn.Cell):
    def __init__(self):
        super().__init__()
        self.wq, self.wk, self.wv, self.wo = (mint.nn.Linear(WIDTH, WIDTH) for _ in range(4))
        self.softmax = nn.Softmax()
        self.mask = ms.Tensor(np.triu(np.full((LENGTH, LENGTH), -1e9, np.float32), 1))

    def construct(self, x):
        q, k, v = (w(x).reshape(-1, LENGTH, HEADS, WIDTH // HEADS).swapaxes(1, 2) for w in (self.wq, self.wk, self.wv))
        weights = self.softmax(q @ k.swapaxes(2, 3) / (WIDTH // HEADS) ** 0.5 + self.mask)
        return self.wo((weights @ v).swapaxes(1, 2).reshape(x.shape))


class Layer(nn.Cell):
    def __init__(self, index):
        super().__init__()
        # MindSpore's defaults are not PyTorch's: epsilon is 1e-7, and GELU is the tanh form.
        epsilon = 1e-7 if (args.fault, index) == ("layernorm-eps", 2) else 1e-5
        self.attention_norm = nn.LayerNorm((WIDTH,), epsilon=1e-5)
        self.attention = SelfAttention()
        self.ffn_norm = nn.LayerNorm((WIDTH,), epsilon=epsilon)
        self.up = nn.Dense(WIDTH, 4 * WIDTH)
        if (args.fault, index) == ("wrong-backward", 1):
            self.gelu = GeluWithWrongBackward()
        else:
            self.gelu = nn.GELU(approximate=(args.fault, index) == ("tanh-gelu", 3))
        self.down = nn.Dense(4 * WIDTH, WIDTH)

    def construct(self, x):
        x = x + self.attention(self.attention_norm(x))
        return x + self.down(self.gelu(self.up(self.ffn_norm(x))))


class Decoder(nn.Cell):
    def __init__(self):
        super().__init__()
        self.positions = ms.Parameter(ops.zeros((LENGTH, WIDTH)))
        self.tokens = nn.Embedding(VOCABULARY, WIDTH)
        self.layers = nn.CellList([Layer(index) for index in range(4)])
        self.norm = nn.LayerNorm((WIDTH,), epsilon=1e-5)

    def construct(self, tokens):
        x = self.tokens(tokens) + self.positions
        for layer in self.layers:
            x = layer(x)
        return self.norm(x) @ self.tokens.embedding_table.T


network = Decoder()
for seed, parameter in enumerate(network.trainable_params()):
    values = inputs.initial_weight(parameter.name, parameter.shape, seed)
    flipped = args.fault == "transposed" and parameter is network.layers[1].attention.wo.weight
    parameter.set_data(ms.Tensor(values.T.copy() if flipped else values))
# nn.AdamWeightDecay would be another formula: it has no bias correction.
decay = 0.0 if args.fault == "no-weight-decay" else 0.01
optimizer = optim.AdamW(network.trainable_params(), lr=1e-3, weight_decay=decay)


def forward(x, y):
    return ops.cross_entropy(network(x).reshape(-1, VOCABULARY), y.reshape(-1))


network.set_train()
loss_and_gradients = ms.value_and_grad(forward, None, optimizer.parameters)
for step in range(1, args.steps + 1):
    loss, gradients = loss_and_gradients(*map(ms.Tensor, inputs.tokens(step, VOCABULARY)))
    optimizer(gradients)
    print(f"step {step} loss {loss.item():.6f}")
