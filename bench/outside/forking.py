"""Runs a job in a child process, so that the libraries are imported once and yet no job's patches reach the next."""

import os
import pickle
import signal
import sys
import traceback

TIME_LIMIT = 600  # seconds. The slowest job takes a few, so only one that hangs gets here


class JobError(Exception):
    pass


def in_child(job, *arguments):
    """Returns what the job returns. The parent must not have computed anything, as threads do not survive a fork."""
    sys.stdout.flush()
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            signal.alarm(TIME_LIMIT)
            try:
                outcome = (job(*arguments), None)
            except BaseException:
                outcome = (None, traceback.format_exc())
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(outcome, pipe)
            sys.stdout.flush()
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        sent = pipe.read()
    status = os.waitpid(child, 0)[1]
    result, error = pickle.loads(sent) if sent else (None, f"the process died with wait status {status}")
    if error:
        raise JobError(error)
    return result


def log_to(path):
    """Sends all that this process prints, from C as well, to a file."""
    with open(path, "w") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
