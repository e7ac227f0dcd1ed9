"""The peers of bench/mg.js. Usage: mg_peer.py libmg FOLDER | pyg CORA_FOLDER. It prints JSON."""

import json
import statistics
import sys
import time

import numpy as np


def median_seconds(action, rounds):
    action()
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def libmg(folder):
    import tensorflow as tf
    from libmg import CompilerConfig, Constant, MGCompiler, NodeConfig, PsiLocal, Sigma

    def any_of(messages, receivers, n, _):
        return tf.math.unsorted_segment_max(tf.cast(messages, tf.uint8), receivers, n) > 0

    def mean(messages, receivers, n, _):
        return tf.math.unsorted_segment_mean(messages, receivers, n)

    psi = {
        "false": Constant(tf.constant([False])),
        "or": PsiLocal(lambda a, b: a | b),
        "add": PsiLocal(lambda a, b: a + b),
        "gt": PsiLocal.make_parametrized("gt", lambda k: lambda x: x > float(k)),
        "scale": PsiLocal.make_parametrized("scale", lambda k: lambda x: x * float(k)),
    }
    config = CompilerConfig.xa_config(NodeConfig(tf.float32, 1), tf.uint8, {"float32": 1e-5})
    compiler = MGCompiler(psi, {"any": Sigma(any_of), "mean": Sigma(mean)}, {}, config)
    x = np.fromfile(f"{folder}/x", np.float32)[:, None]
    edges = np.stack([np.fromfile(f"{folder}/{end}", np.int32) for end in ("sources", "targets")], 1)
    inputs = [tf.constant(x), tf.SparseTensor(edges.astype(np.int64), np.ones(len(edges), np.uint8), (len(x),) * 2)]
    results = {}
    for name, program in json.load(sys.stdin).items():
        model = compiler.compile(program)
        traced = tf.function(model.call)
        results[name] = {
            "compile": median_seconds(lambda program=program: compiler.compile(program), 5),
            "run": median_seconds(lambda traced=traced: traced(inputs), 15),
            "sum": float(tf.nest.flatten(traced(inputs))[0].numpy().sum(dtype=np.float64)),
        }
    return results


def pyg(folder):
    import torch
    from torch.nn import functional
    from torch_geometric.io import read_planetoid_data
    from torch_geometric.nn import GCNConv

    data = read_planetoid_data(folder, "cora")
    x = data.x / data.x.sum(1, keepdim=True)
    first, second = GCNConv(x.shape[1], 16, cached=True), GCNConv(16, 7, cached=True)
    optimizer = torch.optim.Adam([*first.parameters(), *second.parameters()], lr=0.01, weight_decay=5e-4)

    def epoch(rate):
        optimizer.zero_grad()
        hidden = first(functional.dropout(x, rate), data.edge_index).relu()
        logits = second(functional.dropout(hidden, rate), data.edge_index)
        functional.cross_entropy(logits[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()

    return {"dropout": median_seconds(lambda: epoch(0.5), 200), "plain": median_seconds(lambda: epoch(0.0), 200)}


print(json.dumps({"libmg": libmg, "pyg": pyg}[sys.argv[1]](sys.argv[2])))
