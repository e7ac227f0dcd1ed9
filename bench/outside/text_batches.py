"""Random batches for transformers' models, padded and labelled as their data collators would."""

import numpy as np

VOCABULARY = 96
PAD = 0
FIRST_WORD = 4  # Lower ids are special tokens.
MASK = 3
IGNORED = -100  # The label of a position that the loss leaves out.
CLASSES = 10
LENGTHS = (12, 10, 12, 9)  # Less padding than Gemma's window is wide, so that every position has something to see.


def _sentences(rng, lengths, vocabulary=VOCABULARY):
    """Token ids, padded on the right to the longest, and the mask that is 1 on the real ones."""
    mask = (np.arange(max(lengths)) < np.array(lengths)[:, None]).astype(np.int64)
    return np.where(mask, rng.integers(FIRST_WORD, vocabulary, mask.shape), PAD), mask


def _targets(rng):
    ids, mask = _sentences(rng, (7, 10, 10, 5))
    return np.where(mask, ids, IGNORED)


def next_token(rng, lengths=LENGTHS, vocabulary=VOCABULARY):
    ids, mask = _sentences(rng, lengths, vocabulary)
    return {"input_ids": ids, "attention_mask": mask, "labels": np.where(mask, ids, IGNORED)}


def masked_tokens(rng):
    ids, mask = _sentences(rng, LENGTHS)
    hidden = (rng.random(ids.shape) < 0.3) & (mask == 1)
    return {
        "input_ids": np.where(hidden, MASK, ids),
        "attention_mask": mask,
        "token_type_ids": mask * (np.arange(ids.shape[1]) >= 5),
        "labels": np.where(hidden, ids, IGNORED),
    }


def translation(rng):
    ids, mask = _sentences(rng, LENGTHS)
    return {"input_ids": ids, "attention_mask": mask, "labels": _targets(rng)}


def speech(rng):
    return {"input_features": rng.standard_normal((4, 16, 24), np.float32), "labels": _targets(rng)}


def images(rng):
    return {"pixel_values": rng.standard_normal((4, 3, 24, 24), np.float32), "labels": rng.integers(0, CLASSES, 4)}
