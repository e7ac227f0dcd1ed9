"""Writes a TFRecord file with TensorFlow. Usage: make_examples.py FILE"""

import sys

import tensorflow as tf

with tf.io.TFRecordWriter(sys.argv[1]) as writer:
    for row in range(3):
        example = tf.train.Example()
        feature = example.features.feature
        feature["label"].int64_list.value.append(row - 1)
        feature["ids"].int64_list.value.extend([5, 300, 2**40, -7][: row + 2])
        feature["box"].float_list.value.extend([row / 2, -1.25])
        feature["data"].bytes_list.value.append(bytes([row, 255]))
        writer.write(example.SerializeToString())
