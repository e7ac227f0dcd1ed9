"""What MindSpore makes of some texts, and says of the fixture's image folder. Usage: make_vocabularies.py FOLDER"""

import json
import sys
import tempfile
from pathlib import Path

import mindspore.dataset as ds
import numpy as np
from mindspore.dataset import text

out, rng = Path(sys.argv[1]), np.random.default_rng(0)
# The last two are in another order in UTF-16 than in UTF-8.
words = ["the", "The", "a", "b", "10", "9", "__proto__", "cat", "é", "猫", "ｚ", "😀"]
rows = [[*rng.choice(words[:8], 5).tolist(), *words[8:]] for _ in range(4)]


def texts():
    return ds.GeneratorDataset([(np.array(row),) for row in rows], ["text"], shuffle=False)


special = ["<pad>", "<unk>"]
built = [
    {"options": ours, "ids": text.Vocab.from_dataset(texts(), ["text"], **theirs).vocab()}
    for ours, theirs in [
        ({}, {}),
        ({"topK": 3}, {"top_k": 3}),
        ({"minCount": 2, "maxCount": 3}, {"freq_range": (2, 3)}),
        ({"specialTokens": special}, {"special_tokens": special}),
        (
            {"specialTokens": special, "specialFirst": False, "topK": 9},
            {"special_tokens": special, "special_first": False, "top_k": 9},
        ),
    ]
]
lines = "home,3\nis,2\nbehind,2\nthe world,1\n"
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "vocab.txt"
    file.write_text(lines)
    vocab = text.Vocab.from_file(str(file), ",", 3, special, False)
read = {"text": lines, "ids": vocab.vocab(), "looked_up": text.Lookup(vocab, "<unk>")(["is", "the world"]).tolist()}

images = ds.ImageFolderDataset(str(out / "images"), shuffle=False)
batches = ds.NumpySlicesDataset({"x": np.zeros((4, 1, 3)), "label": np.arange(4)}).repeat(2).batch(2).repeat(3)
described = {
    "classCount": images.num_classes(),
    "classes": images.get_class_indexing(),
    "batchSize": batches.get_batch_size(),
    "repeatCount": batches.get_repeat_count(),
    "shapes": dict(zip(batches.get_col_names(), batches.output_shapes())),
}
found = {"rows": rows, "built": built, "read": read, "described": described}
(out / "vocabularies.json").write_text(json.dumps(found, sort_keys=True))
