"""Finds architectures and faults by name, and lists the pairs to judge: python catalog.py CASES.json [FAMILY…]"""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import json
import pathlib
import sys
import zlib

FAMILIES = ("vision", "text")
OPTIMIZERS = ("sgd", "adamw")
STEPS = 3
DETAILED_STEPS = 2  # mg-dump's default
LONG_STEPS = 10  # for a fault that begins after the detailed steps, and so can only show in the curves


def family_of(architecture):
    """Later families are not imported, as they patch MindSpore for their own library."""
    for name in FAMILIES:
        family = importlib.import_module(name)
        if architecture in family.ARCHITECTURES:
            return family
    sys.exit(f"there is no architecture named {architecture}")


def architecture_named(name):
    return family_of(name).ARCHITECTURES[name]


def fault_named(architecture, name):
    for fault in family_of(architecture).FAULTS:
        if (fault.architecture, fault.name) == (architecture, name):
            return fault
    sys.exit(f"{architecture} has no fault named {name}")


def can_be_mended(architecture):
    return architecture.differs is not None and "mended" in inspect.signature(architecture.build).parameters


def cases_of(family_name):
    """A case's `expected` is None if the pair is faithful, and `late` if it differs only after the detailed steps."""
    family = importlib.import_module(family_name)

    def case(architecture, variant, optimizer=None, expected=None, fault=None):
        # Where either optimizer will do, the name chooses, so that adding a case changes no other.
        optimizer = optimizer or OPTIMIZERS[zlib.crc32(f"{architecture} {variant}".encode()) % len(OPTIMIZERS)]
        late = expected is not None and expected.step > DETAILED_STEPS
        return {
            "name": f"{architecture}/{variant}/{optimizer}",
            "family": family_name,
            "architecture": architecture,
            "unseen": family.ARCHITECTURES[architecture].unseen,
            "optimizer": optimizer,
            "steps": LONG_STEPS if late else STEPS,
            "late": late,
            "published": variant == "published",
            "fault": fault,
            "expected": expected and dataclasses.asdict(expected),
        }

    for name, architecture in family.ARCHITECTURES.items():
        if architecture.differs:
            yield case(name, "published", expected=architecture.differs)
        if not architecture.differs or can_be_mended(architecture):
            yield from (case(name, "faithful", optimizer) for optimizer in OPTIMIZERS)
        for fault in family.FAULTS:
            if fault.architecture == name:
                yield case(name, fault.name, fault.optimizer, fault.expected, fault.name)


if __name__ == "__main__":
    cases = [case for family in sys.argv[2:] or FAMILIES for case in cases_of(family)]
    pathlib.Path(sys.argv[1]).write_text(json.dumps(cases))
