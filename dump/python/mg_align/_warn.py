"""The probe's only output. It bypasses the warnings module, which a script may have turned into errors."""

from __future__ import annotations

import contextlib
import sys


def warn(message: str) -> None:
    line = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in message)
    with contextlib.suppress(OSError, ValueError, AttributeError):  # stderr may be closed or absent
        sys.stderr.write(f"mg-dump: {line}\n")
