"""The training settings that both sides share, and the batches."""

import numpy as np

RATES = {"sgd": 0.01, "adamw": 1e-3}
WEIGHT_DECAY = 0.01
MOMENTUM = 0.9
BETAS = (0.9, 0.999)
EPSILON = 1e-8


def is_decayed(parameter):
    """Gains and biases are spared, as in most published recipes."""
    return parameter.ndim > 1


def batches(architecture, options):
    rng = np.random.default_rng(options.seed)
    return [architecture.batch(rng) for _ in range(options.steps)]
