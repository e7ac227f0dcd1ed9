"""Runs mG programs in real libmg. It reads a list of {program, x, edges, e} and prints each result, or null."""

import json
import sys

import numpy as np
import tensorflow as tf
from libmg import CompilerConfig, EdgeConfig, MGCompiler, NodeConfig, Phi, PsiGlobal, PsiLocal, Sigma


def segment_max(messages, receivers, n, *_):
    some = tf.math.unsorted_segment_sum(tf.ones_like(messages), receivers, n) > 0
    return tf.where(some, tf.math.unsorted_segment_max(messages, receivers, n), 0.0)


PSI = {
    "inc": PsiLocal(lambda x: x + 1),
    "dbl": PsiLocal(lambda x: 2 * x),
    "half": PsiLocal(lambda x: x / 2),
    "cap": PsiLocal(lambda x: tf.minimum(x, 9.0)),
    "add": PsiLocal(lambda a, b: a + b),
    "sub": PsiLocal(lambda a, b: a - b),
    "larger": PsiLocal(lambda a, b: tf.maximum(a, b)),
    "gt": PsiLocal.make_parametrized("gt", lambda k: lambda x: x > float(k)),
    "total": PsiGlobal(single_op=lambda x: tf.reduce_sum(x, axis=0)),
}
PHI = {"w": Phi(lambda i, e, j: i * e), "diff": Phi(lambda i, e, j: i - j)}
SIGMA = {"sum": Sigma(lambda m, to, n, x: tf.math.unsorted_segment_sum(m, to, n)), "max": Sigma(segment_max)}


def run(program, x, edges, e, tolerance):
    config = CompilerConfig.xae_config(NodeConfig(tf.float32, 1), EdgeConfig(tf.float32, 1), tf.uint8, tolerance)
    model = MGCompiler(PSI, SIGMA, PHI, config).compile(program)
    order = sorted(range(len(edges)), key=lambda edge: edges[edge])
    a = tf.SparseTensor(np.array(edges, np.int64)[order], np.ones(len(edges), np.uint8), (len(x), len(x)))
    result = model.call([tf.constant(np.float32(x)[:, None]), a, tf.constant(np.float32(e)[order, None])])
    return [label.numpy().ravel().tolist() for label in tf.nest.flatten(result)]


print(json.dumps([run(**case) for case in json.load(sys.stdin)]))
