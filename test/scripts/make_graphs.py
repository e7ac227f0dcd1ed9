"""Graph files as NumPy and SciPy write them. The PGL folders follow the source of its `dump`, as PGL needs Paddle."""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

out = Path(sys.argv[1])
edges = np.int64([[0, 1], [1, 2], [3, 4]])
x = np.arange(10, dtype=np.float32).reshape(5, 2)
a = sp.csr_matrix(([2.0, 3.0, 4.0], edges.T), shape=(5, 5))


def save(folder, **arrays):
    for name, array in arrays.items():
        file = out / folder / f"{name.replace('__', '/')}.npy"
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, array)


save(
    "pgl",
    edges=edges,
    num_nodes=5,
    num_graph=2,
    graph_node_index=[0, 3, 5],
    node_feat__word=x,
    edge_feat__weight=a.data,
)
save("pgl-hetero", node_types=np.array(list(enumerate(["user", "item", "item", "user", "item"])), dtype=object))
save("pgl-hetero/clicks", edges=edges[:2], num_nodes=5, node_feat__word=x, edge_feat__weight=a.data[:2])
save("pgl-hetero/buys", edges=edges[2:], num_nodes=5, node_feat__word=x, edge_feat__weight=a.data[2:])
(out / "pgl-hetero" / "edge_types.pkl").write_bytes(pickle.dumps(["clicks", "buys"]))
np.savez(out / "named.npz", edge_index=edges.T, x=x, edge_weight=a.data)
np.savez_compressed(out / "dense.npz", a=a.toarray(), x=x)
parts = {
    f"{name}_{key}": getattr(matrix, key)
    for name, matrix in (("adj", a), ("attr", sp.csr_matrix(x)))
    for key in ("data", "indices", "indptr", "shape")
}
np.savez(out / "benchmark.npz", **parts, class_names=np.array([{}], dtype=object))
for form in ("csr", "csc", "coo"):
    sp.save_npz(out / f"{form}.npz", a.asformat(form))
np.savez(out / "square.npz", edges=[[1, 2], [0, 1]])
np.savez(out / "rows.npz", edges=edges.T)
