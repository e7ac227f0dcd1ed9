"""Tells from its code whether a schedule cell is a mere formula, which the probe may evaluate without any effect.

A compiled optimizer does not show the rate that it used, so evaluating its schedule is the only way to know it. The
test is strict: every name that the code reads must be a constant, known arithmetic, or more code that passes the test.
"""

from __future__ import annotations

import dis
import inspect
import re
from types import CodeType, FunctionType, ModuleType
from typing import Any

import mindspore
from mindspore import nn

from ._mindspore_state import is_stock, stored

ARITHMETIC = re.compile(
    r"abs|add|astype|bool|cast|ceil|clamp|clip|clipbyvalue|cos|div|equal|exp|float(16|32|64)?|floor(div|mod)?|gather"
    r"|greater(equal)?|int(32|64)?|len|less(equal)?|log|logical(and|not|or)|max(imum)?|min(imum)?|mod|mul|neg|notequal"
    r"|oneslike|pi|pow|range|realdiv|reshape|round|rsqrt|select|sin|sqrt|square|sub|tensor|where|zeroslike|dtype|shape"
)
"""Names of functions, methods and operators, in lower case and without inner underscores."""
LIBRARIES = ("builtins", "math", "numpy", "mindspore")
WRITES = re.compile(r"(STORE|DELETE)_(ATTR|GLOBAL|NAME|SUBSCR|SLICE|DEREF)|INPLACE_.*|IMPORT_.*")
HOOK_TABLES = ("_forward_hook", "_forward_pre_hook")
MAX_DEPTH = 8
"""Of schedules inside schedules, and of the helpers that they call. It also ends a recursion."""


def is_formula(cell: Any, depth: int = 0) -> bool:
    kind = type(cell)
    if any(stored(cell, table) for table in HOOK_TABLES) or kind.__call__ is not nn.Cell.__call__:
        return False
    return _is_harmless(inspect.getattr_static(cell, "construct"), cell, depth)


def _is_arithmetic(name: str) -> bool:
    """A name that ends in an underscore works in place."""
    return not name.endswith("_") and ARITHMETIC.fullmatch(name.replace("_", "").lower()) is not None


def _is_harmless(value: Any, cell: Any, depth: int) -> bool:
    if depth > MAX_DEPTH:
        return False
    if value is None or isinstance(value, (int, float, str, mindspore.Tensor)):
        return True
    if isinstance(value, (tuple, list, nn.CellList)):
        return all(_is_harmless(item, cell, depth + 1) for item in value)
    if isinstance(value, nn.Cell):
        return is_formula(value, depth + 1)
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in LIBRARIES  # what is taken from it is tested by its name
    if isinstance(value, FunctionType) and (value.__name__ == "construct" or not is_stock(value)):
        return not value.__closure__ and _code_is_harmless(value.__code__, value, cell, depth)
    if isinstance(value, mindspore.ops.Primitive):
        return is_stock(type(value)) and _is_arithmetic(type(value).__name__)
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    return library in LIBRARIES and _is_arithmetic(getattr(value, "__name__", ""))


def _code_is_harmless(code: CodeType, function: Any, cell: Any, depth: int) -> bool:
    missing = object()
    after_self = False
    for instruction in dis.get_instructions(code):
        operation, name = instruction.opname, instruction.argval
        if WRITES.fullmatch(operation) or (operation == "BINARY_OP" and instruction.argrepr.endswith("=")):
            return False
        if isinstance(name, CodeType):
            return False
        if operation == "LOAD_GLOBAL":
            value = function.__globals__.get(name, missing)
            if not (_is_arithmetic(name) if value is missing else _is_harmless(value, cell, depth + 1)):
                return False
        elif operation in ("LOAD_ATTR", "LOAD_METHOD"):
            value = stored(cell, name, inspect.getattr_static(cell, name, missing))
            if not (_is_harmless(value, cell, depth + 1) if after_self else _is_arithmetic(name)):
                return False
        # Python 3.13 loads two variables in one instruction.
        after_self = operation.startswith("LOAD_FAST") and (name[-1] if isinstance(name, tuple) else name) == "self"
    return True
