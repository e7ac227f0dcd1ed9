"""Types into an interactive bash on a pseudo-terminal, as a person would: in_terminal.py MG_DUMP_WORDS...

Prints how often the script under mg-dump got each SIGINT, and whether Ctrl-Z stopped it.
"""

import json
import os
import pty
import re
import select
import shlex
import signal
import sys
import time
from pathlib import Path

PATIENCE_SECONDS = 60

SCRIPT = """
import os, signal, time
got = []
signal.signal(signal.SIGINT, lambda *_: got.append(1))
while input(f"ask {os.getpid()} {os.getppid()}?") != "end":
    time.sleep(0.7)  # long enough for a second signal to arrive
    print(f"count {len(got)}.")
    got.clear()
"""

Path("asks.py").write_text(SCRIPT)
shell, terminal = pty.fork()
if shell == 0:
    os.execvpe("bash", ["bash", "--norc", "-i"], {**os.environ, "HISTFILE": "", "TERM": "dumb"})
unread = ""


def wait_for(pattern):
    global unread
    while not (match := re.search(pattern, unread)):
        if not select.select([terminal], [], [], PATIENCE_SECONDS)[0]:
            sys.exit(f"no {pattern} in {unread!r}")
        unread += os.read(terminal, 4096).decode()
    unread = unread[match.end() :]
    return match


def press(keys):
    os.write(terminal, keys.encode())


def stops(pid):
    """bash reports as soon as mg-dump has stopped. Until the script has too, it would read what we type."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while "(stopped)" not in Path(f"/proc/{pid}/status").read_text():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def count():
    press("go\n")
    number = int(wait_for(r"count (\d+)\.")[1])
    wait_for(r"ask \d+ \d+\?")
    return number


press(shlex.join([*sys.argv[1:], "--", sys.executable, "asks.py"]) + "\n")
script, mg_dump = map(int, wait_for(r"ask (\d+) (\d+)\?").groups())
seen = {}
press("\x03")
wait_for(r"\^C")
seen["Ctrl-C"] = count()
os.kill(mg_dump, signal.SIGINT)
seen["kill"] = count()
press("\x1a")
wait_for("Stopped")
seen["stopped by Ctrl-Z"] = stops(script)
press("fg\n")
wait_for(r"asks\.py\s+[^$#]*[$#] [^$#]*asks\.py")
seen["after fg"] = count()
press("end\n")
wait_for("nothing was recorded")
print(json.dumps(seen))
