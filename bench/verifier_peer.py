"""The peer of bench/verifier.js: libmg 2.2's verifier. It reads the cases as JSON and prints their bounds as JSON."""

import json
import sys
import time

import numpy as np
import torch  # noqa: F401  It must be loaded before TensorFlow.

# isort: split
import libmg
import tensorflow as tf
from scipy.sparse import coo_matrix

ALGORITHMS = ("IBP", "backward")


def compiled(case):
    """Each dense layer is named by its turn, and starts from the case's weights."""
    psi = {}
    for turn, layer in enumerate(case["layers"]):
        dense = tf.keras.layers.Dense(len(layer["bias"]), activation=layer["activation"])
        dense.build((None, len(layer["kernel"])))
        dense.set_weights([np.float32(layer["kernel"]), np.float32(layer["bias"])])
        psi[f"d{turn}"] = libmg.PsiLocal(dense)
    nodes, edges = libmg.NodeConfig(tf.float32, len(case["x"][0])), libmg.EdgeConfig(tf.float32, 1)
    config = libmg.CompilerConfig.xae_config(nodes, edges, tf.float32, {})
    sigma = {"+": libmg.Sigma(lambda messages, receivers, n, _: tf.math.unsorted_segment_sum(messages, receivers, n))}
    phi = {"x": libmg.Phi(lambda i, e, _: i * e)}
    return libmg.MGCompiler(psi, sigma, phi, config).compile(case["program"])


def bounds(case, model, algorithm):
    count, (sources, targets) = len(case["x"]), zip(*case["edges"], strict=True)
    a = coo_matrix((np.ones(len(sources), np.float32), (sources, targets)), shape=(count, count))
    graph = libmg.Graph(np.float32(case["x"]), a, np.float32(case["e"])[:, None])
    uncertain = {tuple(edge) for edge in case["uncertain"]}
    abstraction = libmg.EdgeAbstraction(uncertain, False, (0, 0), optimized_gcn=True)
    settings = libmg.AbstractionSettings(case["xRadius"], case["eRadius"], abstraction, algorithm)
    libmg.interpreter.set_concrete_layers(model.mg_layers)
    libmg.interpreter.set_graph_abstraction(abstraction)
    started = time.perf_counter()
    lower, upper = libmg.run_abstract_model(libmg.interpreter.run(model.expr), *settings.abstract(graph), algorithm)
    seconds = time.perf_counter() - started
    return {"lower": lower.flatten().tolist(), "upper": upper.flatten().tolist(), "seconds": seconds}


def main():
    results = []
    for case in json.load(sys.stdin):
        model = compiled(case)
        results.append({algorithm: bounds(case, model, algorithm) for algorithm in ALGORITHMS})
    print(json.dumps(results))


if __name__ == "__main__":
    main()
