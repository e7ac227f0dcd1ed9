"""MindSpore's side of the MindRecord tests.

read FILE…    prints, for each set, a digest of each row as MindDataset and FileReader give it, and a page
append FILE   adds the set's second row again
convert OUT   makes CIFAR, MNIST, image and CSV sets, runs MindSpore's converters, and prints what its readers give
"""

import gzip
import hashlib
import json
import pickle
import struct
import sys
from pathlib import Path

import mindspore.dataset as ds
import numpy as np
from mindspore import mindrecord
from PIL import Image


def digest(row):
    """Text as it is, and anything else as the hash of its values in float64."""

    def one(value):
        array = np.asarray(value)
        if array.dtype.kind == "S":
            array = np.frombuffer(array.tobytes(), np.uint8)
        return array.item() if array.dtype.kind == "U" else hashlib.md5(array.astype(np.float64).tobytes()).hexdigest()

    return {name: one(value) for name, value in row.items()}


def rows_of(dataset):
    return [digest(row) for row in dataset.create_dict_iterator(1, output_numpy=True)]


def read(file):
    result = {
        "dataset": rows_of(ds.MindDataset(file, shuffle=False)),
        "reader": [digest(row) for row in mindrecord.FileReader(file, 1).get_next()],
    }
    page = mindrecord.MindPage(file)
    if "label" in result["reader"][0]:
        page.category_field = "label"
        result["page"] = [digest(row) for row in page.read_at_page_by_name("1", 1, 3)]
    return result


def append(file):
    row = list(mindrecord.FileReader(file, 1).get_next())[1]
    writer = mindrecord.FileWriter.open_for_append(file)
    writer.write_raw_data([row])
    writer.commit()


def convert(out):
    random = np.random.default_rng(0)

    def at(name):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        return out / name

    def smooth(*shape):
        """JPEG would make too much of noise."""
        return np.broadcast_to(random.integers(0, 200, (*shape, 1, 1)), (*shape, 32, 32)) + np.arange(32)

    def cifar(name, *labels):
        content = {b"data": smooth(4, 3).astype(np.uint8).reshape(4, -1), b"filenames": [b"x"] * 4, b"batch_label": b""}
        at(name).write_bytes(pickle.dumps({**content, **{label: [1, 0, 3, 2] for label in labels}}, 3))

    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        cifar(f"cifar10/{name}", b"labels")
    for name in ("train", "test"):
        cifar(f"cifar100/{name}", b"fine_labels", b"coarse_labels")
    for name in ("train", "t10k"):
        digits = smooth(4)[:, :28, :28].astype(np.uint8).tobytes()
        at(f"mnist/{name}-images-idx3-ubyte.gz").write_bytes(
            gzip.compress(struct.pack(">4i", 2051, 4, 28, 28) + digits)
        )
        at(f"mnist/{name}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(struct.pack(">2i", 2049, 4) + b"\1\0\3\2"))
    for name in ("cat/a.jpg", "dog/b.jpg"):
        Image.fromarray(smooth(3).astype(np.uint8).transpose(1, 2, 0)).save(at(f"images/{name}"))
    at("map.txt").write_text("cat 5\ndog 2\n")
    at("table.csv").write_text("age,name,score\n3,a,0.5\n4,b c,-1.25\n")
    mindrecord.Cifar10ToMR(str(out / "cifar10"), str(at("mr/cifar10"))).transform(["label"])
    mindrecord.Cifar100ToMR(str(out / "cifar100"), str(at("mr/cifar100"))).transform(["fine_label"])
    mindrecord.MnistToMR(str(out / "mnist"), str(at("mr/mnist"))).transform()
    mindrecord.ImageNetToMR(str(out / "map.txt"), str(out / "images"), str(at("mr/images"))).transform()
    mindrecord.CsvToMR(str(out / "table.csv"), str(at("mr/table"))).transform()
    names = ("cifar10", "cifar100", "mnist_train.mindrecord", "images", "table")
    result = {f"mr/{name}": rows_of(ds.MindDataset(str(out / "mr" / name), shuffle=False)) for name in names}

    # Its readers of the binary forms want files of full length.
    records = random.integers(0, 10, (10000, 3074), np.uint8)
    at("bin10/data_batch_1.bin").write_bytes(records[:, 1:].tobytes())
    at("bin100/test.bin").write_bytes(records.tobytes())
    for file in list(out.glob("mnist/*.gz")):
        at(f"plain/{file.stem}").write_bytes(gzip.decompress(file.read_bytes()))
    readers = {"bin10": ds.Cifar10Dataset, "bin100": ds.Cifar100Dataset, "plain": ds.MnistDataset}
    for name, reader in readers.items():
        result[name] = rows_of(reader(str(out / name), "test" if name == "bin100" else "train", 50, shuffle=False))
    return result


command, *paths = sys.argv[1:]
actions = {"read": read, "append": append, "convert": lambda path: convert(Path(path))}
print("\n" + json.dumps([actions[command](path) for path in paths]))
