"""Writes test/fixtures/arrays with NumPy, PyTorch and the probe: python make_arrays.py FOLDER"""

import json
import pathlib
import sys

import ml_dtypes
import numpy as np
import torch
from mg_align._fingerprint import fingerprint, sample_positions

folder = pathlib.Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
files = {}


def spelled(values):
    """As text, because JSON has no NaN, Inf or -0."""
    return [repr(float(x)).replace("inf", "Infinity").replace("nan", "NaN") for x in values]


def save(name, array, version=None):
    with open(folder / f"{name}.npy", "wb") as file:
        np.lib.format.write_array(file, array, version)
    values = " ".join(spelled(array.astype("f8").ravel()))
    files[name] = {"dtype": array.dtype.name, "shape": array.shape, "values": values}


cube = (np.arange(24).reshape(2, 3, 4) - 7) * 1.25
for code in ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"):
    limits = np.iinfo(code)
    save(f"big-endian-{code}", np.array([limits.min, 0, 1, 100, limits.max], ">" + code))
for code in ("f2", "f4", "f8"):
    save(f"special-{code}", np.array([np.nan, np.inf, -np.inf, -0.0, np.finfo(code).smallest_subnormal, 0.1], code))
    save(f"fortran-big-endian-{code}", np.asfortranarray(cube.astype(">" + code)))
save("bool", cube > 0)
save("bfloat16", cube.astype(ml_dtypes.bfloat16))
save("version-2", cube.astype("f4"), (2, 0))
save("version-3", cube.astype("f4"), (3, 0))
save("scalar", np.array(2.5, "f4"))
save("empty", np.zeros((3, 0), "i8"))
np.save(folder / "complex.npy", np.ones(2, "c8"))
np.save(folder / "structured.npy", np.zeros(2, [("名", "f4")]))
np.savez_compressed(folder / "compressed.npz", **{"层.0/w": np.asfortranarray(cube), "flags": cube > 0})

small = {}
for name in ("float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz", "float16", "bfloat16"):
    wide = name.endswith("16")
    codes = torch.arange(0, 65536, 257).to(torch.uint16) if wide else torch.arange(256).to(torch.uint8)
    small[name] = " ".join(spelled(codes.view(getattr(torch, name)).double()))

vectors = []
for count in (0, 1, 128, 129, 144, 5000, 70001):
    values = (np.arange(count) * 7919 % 1013 - 500) / 8
    values[3::997] = np.nan
    values[5::1999] = -np.inf
    print_ = fingerprint(values.astype("f4"))
    vectors.append(
        {
            "count": count,
            "statistics": " ".join(spelled(print_[:7])),
            "sketch": " ".join(spelled(print_.sketch)),
            "positions": " ".join(map(str, sample_positions(count))),
        }
    )

(folder / "expected.json").write_text(json.dumps({"files": files, "small": small, "vectors": vectors}, indent=1) + "\n")
