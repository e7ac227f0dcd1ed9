"""The jobs of graph.js in SciPy and NumPy, in seconds."""

import json
import statistics
import sys
import timeit

import numpy as np
import scipy.sparse as sp

nodes, edges, count = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
ends, starts = rng.integers(nodes, size=(2, edges), dtype=np.int32), rng.integers(nodes, size=count)


def build():
    return sp.csr_matrix((np.ones(edges, np.int8), ends), shape=(nodes, nodes))


def step(frontier):
    first, end = a.indptr[frontier], a.indptr[frontier + 1]
    return a.indices[np.minimum(first + (rng.random(len(frontier)) * (end - first)).astype(int), a.nnz - 1)]


def walks():
    path = [starts]
    while len(path) <= 20:
        path.append(step(path[-1]))
    return np.stack(path, 1)


a = build()
# A subgraph has any nodes, in the order given, and says which edges it kept.
numbered = sp.csr_matrix((np.arange(a.nnz, dtype=np.int32), a.indices, a.indptr), shape=a.shape)
half = rng.permutation(nodes)[: nodes // 2].astype(np.int32)
jobs = {
    "build": build,
    "hops": lambda: step(step(starts.repeat(10)).repeat(10)),
    "walks": walks,
    "subgraph": lambda: numbered[half][:, half],
}
print(json.dumps({name: statistics.median(timeit.repeat(job, number=1, repeat=3)) for name, job in jobs.items()}))
