"""Records many runs of train.py, importing the libraries only once: python record.py RUNS.json

Each run has an `output` folder and train.py's `arguments`. What it prints goes to OUTPUT.log, and OUTPUT.done marks
it as complete.
"""

import json
import os
import pathlib
import shutil
import sys

import train
from catalog import family_of
from forking import JobError, in_child, log_to


def with_mg_align(run):
    import mg_align

    sys.argv = [os.path.abspath(train.__file__), *run["arguments"]]  # the manifest's command, which reruns it
    options = train.parse()
    mg_align.start(run["output"])
    train.train(train.make_loop(options), options)
    mg_align.stop()


def logged(record, run):
    log_to(f"{run['output']}.log")
    record(run)


def record_all(runs, record):
    for run in runs:
        family_of(train.parse(run["arguments"]).architecture)
        shutil.rmtree(run["output"], ignore_errors=True)
        try:
            in_child(logged, record, run)
            pathlib.Path(f"{run['output']}.done").touch()
        except JobError as error:
            with open(f"{run['output']}.log", "a") as log:
                print(error, file=log)


if __name__ == "__main__":
    record_all(json.loads(pathlib.Path(sys.argv[1]).read_text()), with_mg_align)
