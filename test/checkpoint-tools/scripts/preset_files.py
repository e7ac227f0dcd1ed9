"""What the scripts that test the presets share. They work in a folder that has one folder for each model."""

import json
import pathlib

import numpy as np

TOKENS = [[3, 49, 17, 1, 25, 31, 8, 40]]
VOCABULARY = 50


def config_of(model):
    return json.loads(pathlib.Path(model, "hf", "config.json").read_text())


def error(logits, file):
    """The relative L2 distance from the logits in a file, without those of the vocabulary's padding."""
    logits, expected = (np.reshape(one, (len(TOKENS[0]), -1))[:, :VOCABULARY] for one in (logits, np.load(file)))
    return float(np.linalg.norm(logits - expected) / np.linalg.norm(expected))


def random_weights(shapes, seed):
    """Norms and biases are random too, so that no two tensors can change places unseen."""
    rng = np.random.default_rng(seed)
    return {name: rng.normal("norm" in name, 0.3, shape).astype("f") for name, shape in shapes.items()}


def report(results):
    print("\nRESULTS", json.dumps(results), flush=True)
