"""What tf_geometric's layers and Spektral's transforms give on seeded graphs. Usage: graph_peers.py OUT.json SEED

tf_geometric 0.1.7 cannot construct its four common pools, so their functions are called. Its ASAP calls `gcn` by an
older signature and passes `cluster_pool` a transposed assignment, so those two calls are adapted.
"""

import importlib
import json
import os
import re
import sys

os.environ["TF_USE_LEGACY_KERAS"] = "1"

import numpy as np
import scipy.sparse as sp
import scipy.spatial
import spektral.transforms
import tensorflow as tf
import tf_geometric as tfg
import tf_sparse

rng = np.random.default_rng(int(sys.argv[2]))
asap = importlib.import_module("tf_geometric.nn.pool.asap")
real_gcn, real_cluster_pool = asap.gcn, asap.cluster_pool
asap.gcn = lambda x, index, weight, kernel, bias, cache: real_gcn(
    x, tf_sparse.SparseMatrix(index, weight, [len(x)] * 2), kernel, bias
)
asap.cluster_pool = lambda x, index, weight, assign, *rest, **more: real_cluster_pool(
    x, index, weight, assign[::-1], *rest, **more
)
scipy.spatial.Delaunay.vertices = property(lambda self: self.simplices)


def gcn(units):
    return {"layer": "GCN", "options": {"units": units}}


SAGE = [{"units": 4}, {"units": 3, "concat": False, "normalize": True, "activation": "tanh"}]
CLUSTERS = {"featureGnn": gcn(2), "assignGnn": gcn(3), "units": 2, "numClusters": 3}
LAYERS = {
    "GCN": [
        {"units": 2, "activation": "tanh"},
        {"units": 2, "renorm": False, "improved": True, "useBias": False},
        {"units": 2, "sym": False, "addSelfLoop": False},
        {"units": 2, "norm": "left", "useKernel": False},
        {"units": 2, "norm": "right"},
    ],
    "GAT": [
        {"units": 4, "numHeads": 2, "activation": "relu"},
        {"units": 2, "numHeads": 3, "attentionUnits": 6, "splitValueHeads": False, "queryActivation": None},
    ],
    "APPNP": [{"unitsList": [3, 2], "k": 3, "alpha": 0.2}],
    "SSGC": [{"unitsList": [3, 2], "k": 3}, {"activation": "tanh"}],
    "GIN": [{"mlpModel": [3, 2], "trainEps": True}, {"mlpModel": [2], "eps": 0.3}],
    "SGC": [{"units": 2, "k": 2}],
    "TAGCN": [{"units": 2}],
    "ChebyNet": [
        {"units": 2, "k": 4},
        {"units": 2, "k": 2, "normalizationType": "rw"},
        {"units": 2, "k": 3, "normalizationType": None, "useDynamicLambdaMax": True},
    ],
    "LEConv": [{"units": 2, "aggrNeighborUseBias": True}],
    **{f"{kind}GraphSage": SAGE for kind in ("Mean", "Sum", "MeanPool", "MaxPool", "LSTM")},
    "GCNGraphSage": [{"units": 2, "normalize": True, "activation": "tanh"}],
    **{f"{kind}Pool": [{}] for kind in ("Mean", "Min", "Max", "Sum")},
    "Set2Set": [{"numIterations": 3}],
    "SortPool": [{"k": 3}, {"ratio": 0.6, "sortIndex": 0}],
    "SAGPool": [{"scoreGnn": gcn(1), "ratio": 0.6, "scoreActivation": "tanh"}],
    "ASAP": [{"ratio": 0.6}, {"k": 2, "leConvUseBias": False}],
    "DiffPool": [{**CLUSTERS, "activation": "tanh"}],
    "MinCutPool": [CLUSTERS, {**CLUSTERS, "gnnUseNormedEdge": False}],
    "DropEdge": [{"rate": 0.0, "forceUndirected": True}],
}
READOUTS = ("MeanPool", "MinPool", "MaxPool", "SumPool", "Set2Set")


def snake(name):
    return re.sub("[A-Z]", lambda match: "_" + match[0].lower(), name)


def build(name, options):
    def value(key, given):
        if key == "mlpModel":
            return tf.keras.Sequential([tf.keras.layers.Dense(units, activation="tanh") for units in given])
        if isinstance(given, dict):
            return build(given["layer"], given["options"])
        return getattr(tf.nn, given) if key.lower().endswith("activation") and given else given

    if name in READOUTS[:4]:
        return lambda inputs, training: getattr(tfg.nn, snake(name)[1:])(*inputs)
    return getattr(tfg.layers, name)(**{snake(key): value(key, given) for key, given in options.items()})


def weights_of(layer, options):
    """By the path of attributes that leads to each."""
    parts = {snake(key): getattr(layer, snake(key)) for key in options if key.endswith("Gnn")}
    if "mlpModel" in options:
        parts = {f"mlp_model/{index}": part for index, part in enumerate(layer.mlp_model.layers)}
    if getattr(layer, "lstm", None):
        parts["lstm"] = layer.lstm
    owners = {id(weight): f"{path}/" for path, part in parts.items() for weight in part.weights}
    return {owners.get(id(one), "") + one.name.split("/")[-1][:-2]: one for one in getattr(layer, "weights", [])}


def plain(array):
    array = np.asarray(array)
    return {"shape": array.shape, "data": [float(f"{value:.8g}") for value in array.ravel()]}


def directed_batch():
    """Graphs of 5 and 4 nodes. Each node has an edge out, and one has a loop."""
    pairs = {(0, 0)}
    for first, size in ((0, 5), (5, 4)):
        pairs |= {(first + node, first + (node + 1) % size) for node in range(size)}
        pairs |= {tuple(first + rng.choice(size, 2, replace=False)) for _ in range(size)}
    index = rng.permutation(sorted(pairs)).T.astype(np.int32)
    x, weight = rng.normal(size=(9, 3)).round(3), rng.uniform(0.5, 1.5, index.shape[1]).round(3)
    return x.astype(np.float32), index, weight.astype(np.float32), np.int32([0] * 5 + [1] * 4)


def run_layer(name, options, graph):
    x, index, weight, batch = inputs = [tf.constant(part) for part in graph]
    if options.get("useDynamicLambdaMax"):  # It fails on a loop.
        index, weight = tfg.utils.graph_utils.remove_self_loop_edge(index, weight)
    pools = name.endswith("Pool") or name == "ASAP"
    given = (
        [x, batch]
        if name in READOUTS
        else inputs
        if pools
        else [index, weight]
        if name == "DropEdge"
        else [x, index, weight]
    )
    layer = build(name, options)

    def call():
        if name == "MinCutPool":
            outputs, losses = layer(given, return_losses=True)
            return [*outputs, *losses]
        return tf.nest.flatten(layer(given, training=True))

    call()
    weights = weights_of(layer, options)
    for variable in weights.values():
        variable.assign(rng.normal(size=variable.shape).round(2) * 0.7)
    sources = {"x": x, "edgeWeight": inputs[2], **weights}
    with tf.GradientTape() as tape:
        tape.watch([x, inputs[2]])
        outputs = call()
        floats = [tf.reshape(one, [-1]) for one in outputs if one.dtype == tf.float32]
        loss = sum(tf.reduce_sum(one * np.cos(np.arange(len(one)))) for one in floats)
    gradients = {key: tf.convert_to_tensor(one) for key, one in tape.gradient(loss, sources).items() if one is not None}
    return {
        "layer": name,
        "options": options,
        "weights": {key: plain(one) for key, one in weights.items()},
        "outputs": [plain(one) for one in outputs],
        "gradients": {key: plain(one) for key, one in gradients.items()},
    }


def run_transforms():
    ties = np.triu(rng.random((8, 8)) < 0.5, 1) * rng.integers(1, 3, (8, 8)).astype(float)
    ties[:, 7] = 0
    symmetric, directed = ties + ties.T, ties + np.tril(rng.random((8, 8)) < 0.2)
    x, y = rng.normal(size=(8, 2)).round(3), rng.choice([1, 3, 4], 8)
    x[2] = [1, -1]
    x[7] = x[:7].mean(0).round(3)  # Spektral's Delaunay fails unless the last node is at both ends of some edges
    cases = [
        ("AdjToSpTensor", [], {}),
        ("ClusteringCoeff", [], {}),
        ("Constant", [2.5], {}),
        ("Delaunay", [], {}),
        ("Degree", [16], {}),
        *((name, [], {"symmetric": flag}) for name in ("GCNFilter", "NormalizeAdj") for flag in (True, False)),
        *(("LayerPreprocess", [layer], {}) for layer in ("GCNConv", "ARMAConv", "ChebConv")),
        ("NormalizeOne", [], {}),
        ("NormalizeSphere", [], {}),
        ("OneHotLabels", [], {"depth": 5}),
        ("OneHotLabels", [], {"labels": [4, 1, 3]}),
    ]
    for name, args, options in cases:
        a = symmetric if args == ["ChebConv"] else directed
        real = [getattr(spektral.layers, one) if isinstance(one, str) else one for one in args]
        result = getattr(spektral.transforms, name)(*real, **options)(
            spektral.data.Graph(x=x.copy(), a=sp.csr_matrix(a), y=y)
        )
        dense = result.a.toarray() if sp.issparse(result.a) else tf.sparse.to_dense(result.a)
        yield {
            "name": name,
            "args": [*args, *([options] if options else [])],
            "given": {"x": plain(x), "a": plain(a), "y": plain(y)},
            "result": {"x": plain(result.x), "a": plain(dense), "y": plain(result.y)},
        }


batch = directed_batch()
layers = [run_layer(name, options, batch) for name, variants in LAYERS.items() for options in variants]
with open(sys.argv[1], "w") as file:
    content = {"graph": [plain(part) for part in batch], "layers": layers, "transforms": list(run_transforms())}
    json.dump(content, file, separators=(",", ":"))
