"""Trains each style of a script twice in one process: python record_styles.py MODULE FOLDER STYLE...

All styles run plainly first, before the probe has installed anything. Then each is recorded into FOLDER/STYLE.
It prints a JSON line for each, with what the module's train() returned both times.
"""

import importlib
import json
import os
import sys

import mg_align

if __name__ == "__main__":
    module, folder, *names = sys.argv[1:]
    train = importlib.import_module(module).train
    plain = {name: train(set(name.split("+"))) for name in names}
    for name in names:
        mg_align.start(os.path.join(folder, name))
        recorded = train(set(name.split("+")))
        mg_align.stop()
        print(json.dumps({"style": name, "plain": plain[name], "recorded": recorded}), flush=True)
