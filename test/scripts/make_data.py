"""Data sets as MindSpore, NumPy and Pillow write them, and preprocessing as MindSpore and PyTorch do it.

Usage: make_data.py OUT [SEED]. expected.json has what each holds. Megatron's files follow its IndexedDatasetBuilder.
"""

import gzip
import itertools
import json
import pickle
import struct
import sys
from pathlib import Path

import mindspore.dataset as ds
import numpy as np
import torch
from mindspore.dataset import audio, vision
from mindspore.mindrecord import FileWriter, MindPage
from PIL import Image

out = Path(sys.argv[1])
random = np.random.default_rng(int(sys.argv[2]) if len(sys.argv) > 2 else 0)
sets, transforms = {}, []


def at(name):
    (out / name).parent.mkdir(parents=True, exist_ok=True)
    return out / name


def plain(value):
    if isinstance(value, bytes):
        return {"hex": value.hex()}
    if isinstance(value, np.ndarray) and value.dtype == np.uint8:
        return {"shape": value.shape, "hex": value.tobytes().hex()}
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "values": [plain(one) for one in value.ravel().tolist()]}
    return str(value) if isinstance(value, int) and abs(value) >= 2**53 else value


def expect(name, rows):
    sets[name] = [{key: plain(value) for key, value in row.items()} for row in rows]


def pixels(*shape):
    return random.integers(0, 256, shape, np.uint8)


def records():
    schema = {
        "name": {"type": "string"},
        "label": {"type": "int32"},
        "big": {"type": "int64"},
        "score": {"type": "float64"},
        "ids": {"type": "int64", "shape": [-1]},
        "box": {"type": "float32", "shape": [2, 3]},
        "data": {"type": "bytes"},
    }
    rows = [
        {
            "name": f"图 {row}",
            "label": row % 3,
            "big": 2**62 + row if row % 2 else -row,
            "score": float(random.normal()),
            "ids": np.int64([0, -128, 300, -(2**20), 2**40, 2**63 - 1][: 1 + row % 6]),
            "box": random.normal(size=(2, 3)).astype(np.float32),
            "data": pixels(1 + row).tobytes(),
        }
        for row in range(9)
    ]
    writer = FileWriter(str(at("records/set.mindrecord")), 2)
    writer.set_header_size(1 << 14)
    writer.set_page_size(1 << 15)
    writer.add_schema(schema, "")
    writer.add_index(["label", "name"])
    writer.write_raw_data(rows)
    writer.commit()
    page = MindPage(str(out / "records/set.mindrecord0"))
    page.category_field = "label"
    read = ds.MindDataset(str(out / "records/set.mindrecord0"), shuffle=False)
    order = [row["name"].item() for row in read.create_dict_iterator(1, output_numpy=True)]
    expect("records/set.mindrecord0", sorted(rows, key=lambda row: order.index(row["name"])))
    return {
        "categories": json.loads(page.read_category_info())["categories"],
        "names": [row["name"] for row in page.read_at_page_by_name("1", 1, 2)],
    }


def images():
    cifar, fine, coarse = pixels(2, 3, 32, 32), [7, 3], [1, 19]
    last = cifar.transpose(0, 2, 3, 1)
    at("cifar10/data_batch_1.bin").write_bytes(b"".join(bytes([k]) + x.tobytes() for k, x in zip(fine, cifar)))
    expect("cifar10", [{"image": x, "label": k} for k, x in zip(fine, last)])
    content = {b"data": cifar.reshape(2, -1), b"fine_labels": fine, b"coarse_labels": coarse}
    at("cifar100/train").write_bytes(pickle.dumps(content, 2))
    expect("cifar100", [{"image": x, "fine_label": k, "coarse_label": c} for x, k, c in zip(last, fine, coarse)])
    digits = pixels(2, 28, 28, 1)
    header = struct.pack(">4i", 2051, 2, 28, 28)
    at("mnist/train-images-idx3-ubyte.gz").write_bytes(gzip.compress(header + digits.tobytes(), mtime=0))
    at("mnist/train-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 2) + bytes(fine))
    expect("mnist", [{"image": x, "label": k} for k, x in zip(fine, digits)])
    names = ["cat/10.png", "cat/9.png", "dog/a.png"]
    for name in names:
        Image.fromarray(pixels(4, 5, 3)).save(at(f"images/{name}"))
    read = ds.ImageFolderDataset(str(out / "images"), shuffle=False).create_tuple_iterator(None, 1, output_numpy=True)
    expect("images", [{"image": x.tobytes(), "label": int(k), "file_name": n} for (x, k), n in zip(read, names)])
    transform("decode", [], (out / "images/dog/a.png").read_bytes(), np.array(Image.open(out / "images/dog/a.png")))


def tokens():
    sequences = [random.integers(0, 60000, size).astype(np.uint16) for size in (5, 1, 9)]
    sizes = np.int32([len(one) for one in sequences])
    places = np.int64([0, *np.cumsum(2 * sizes)[:-1]])
    head = b"MMIDIDX\0\0" + struct.pack("<QBQQ", 1, 8, 3, 4)
    at("megatron/text.idx").write_bytes(head + sizes.tobytes() + places.tobytes() + np.arange(4).tobytes())
    at("megatron/text.bin").write_bytes(b"".join(one.tobytes() for one in sequences))
    expect("megatron/text", [{"tokens": one} for one in sequences])
    ids = random.integers(0, 100, (2, 2, 3, 4))
    for step, rank in itertools.product(range(2), range(2)):
        np.save(at(f"batches/step_{step}/rank_{rank}/tokens.npy"), np.asfortranarray(ids[step, rank]))
    expect("batches", [{"tokens": one} for one in ids.reshape(-1, 4)])


def transform(name, arguments, given, result, tolerance=0.0):
    given = plain(given) if isinstance(given, bytes) else {"dtype": given.dtype.name, **plain(given)}
    transforms.append(
        {"name": name, "arguments": arguments, "given": given, "result": plain(result), "tolerance": tolerance}
    )


def preprocessing():
    image = pixels(7, 10, 3)
    floats = random.random((7, 6, 1), np.float32)
    mean, std = [120.0, 110.0, 100.0], [60.0, 50.0, 70.0]
    for name, arguments, operation in [
        ("crop", [[1, 2], [4, 5]], vision.Crop((1, 2), (4, 5))),
        ("centerCrop", [[4, 3]], vision.CenterCrop((4, 3))),
        ("pad", [2, 9], vision.Pad(2, 9)),
        ("flip", [], vision.HorizontalFlip()),
        ("flip", ["vertical"], vision.VerticalFlip()),
        ("flip", ["channels"], vision.ConvertColor(vision.ConvertMode.COLOR_RGB2BGR)),
        ("hwcToChw", [], vision.HWC2CHW()),
        ("rescale", [1 / 255, -0.5], vision.Rescale(1 / 255, -0.5)),
        ("normalize", [mean, std], vision.Normalize(mean, std)),
    ]:
        result = operation(image)
        transform(name, arguments, image, result, 0 if result.dtype == np.uint8 else 1e-6)
    methods = {"bilinear": vision.Inter.BILINEAR, "bicubic": vision.Inter.BICUBIC, "nearest": vision.Inter.NEAREST}
    for size, (method, inter) in itertools.product([(3, 4), (9, 8)], methods.items()):
        result = vision.Resize(size, inter)(floats).reshape(*size, 1)
        transform("resize", [size, {"method": method}], floats, result, 2e-6)
        for corners, antialias in [(True, False), (False, True)] if method != "nearest" else []:
            given = torch.tensor(floats).permute(2, 0, 1)[None]
            result = torch.nn.functional.interpolate(given, size, None, method, corners, None, antialias)
            options = {"method": method, "align": "corners" if corners else "half-pixel", "antialias": antialias}
            transform("resize", [size, options], floats, result[0].permute(1, 2, 0).numpy(), 2e-6)
    # OpenCV works in fixed point on bytes, so it may be one level off.
    transform("resize", [5], image, vision.Resize(5)(image), 1 / 200)

    wave = random.normal(size=60)
    for window, border in zip(audio.WindowType, itertools.cycle(audio.BorderType)):
        options = {"nFft": 12, "winLength": 10, "hopLength": 7, "window": window.value, "padMode": border.value}
        operation = audio.Spectrogram(12, 10, 7, 2, window, 1.0, True, True, border)
        transform("spectrogram", [{**options, "pad": 2, "power": 1, "normalized": True}], wave, operation(wave), 1e-6)
    power = audio.Spectrogram(16, hop_length=4)(wave)
    for rounds, momentum in [(1, 0.99), (4, 0.99), (4, 0.0)]:
        operation = audio.GriffinLim(16, rounds, hop_length=4, momentum=momentum, rand_init=False)
        options = {"nFft": 16, "hopLength": 4, "nIter": rounds, "momentum": momentum, "randInit": False}
        transform("griffinLim", [options], power, operation(power), 1e-4)


paging = records()
images()
tokens()
preprocessing()
at("expected.json").write_text(json.dumps({"sets": sets, "paging": paging, "transforms": transforms}))
