"""Makes a Megatron data set, or times MindSpore on it. Usage: data_peer.py make PREFIX MEGABYTES | time PREFIX"""

import json
import struct
import sys
import time

import numpy as np

LENGTH = 4096
command, prefix = sys.argv[1:3]
seconds = {}
if command == "make":
    count = int(sys.argv[3]) * 10**6 // (4 * LENGTH)
    np.random.default_rng(0).integers(0, 150000, count * LENGTH, np.int32).tofile(f"{prefix}.bin")
    parts = [np.full(count, LENGTH, np.int32), np.arange(count) * 4 * LENGTH, np.arange(count + 1)]
    with open(f"{prefix}.idx", "wb") as file:
        file.write(b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, 4, count, count + 1) + b"".join(map(bytes, parts)))
else:
    from mindspore.dataset import MindDataset
    from mindspore.mindrecord import FileWriter

    rows = np.memmap(f"{prefix}.bin", np.int32, "r").reshape(-1, LENGTH).view(np.ndarray)
    started = time.perf_counter()
    writer = FileWriter(f"{prefix}.mindrecord")
    writer.add_schema({"tokens": {"type": "int32", "shape": [-1]}})
    for start in range(0, len(rows), 1000):
        writer.write_raw_data([{"tokens": row} for row in rows[start : start + 1000]])
    writer.commit()
    seconds["FileWriter"] = time.perf_counter() - started
    started = time.perf_counter()
    for (row,) in MindDataset(f"{prefix}.mindrecord", shuffle=False).create_tuple_iterator(None, 1, output_numpy=True):
        assert row.max() < 150000
    seconds["MindDataset"] = time.perf_counter() - started
print(json.dumps(seconds))
