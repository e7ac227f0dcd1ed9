"""Python runs this at start-up, because mg-dump puts its folder first on PYTHONPATH.

It arms the probe and then runs the sitecustomize that it hides. Any Python that the command starts may get here, so
the file keeps to old syntax.
"""

import os
import sys


def _arm() -> None:
    if "MG_DUMP_CONFIG" not in os.environ:
        return
    try:
        from mg_align import _boot

        _boot.arm()
    except Exception as error:
        sys.stderr.write("mg-dump: the probe could not start in " + sys.executable + ": " + repr(error) + "\n")


def _run_hidden_sitecustomize() -> None:
    import importlib.machinery
    import importlib.util

    def is_probe(folder: str) -> bool:
        return os.path.isfile(os.path.join(folder, "mg_align", "_boot.py"))

    spec = importlib.machinery.PathFinder.find_spec(__name__, [folder for folder in sys.path if not is_probe(folder)])
    if spec is not None and spec.loader is not None:
        module = importlib.util.module_from_spec(spec)
        sys.modules[__name__] = module
        spec.loader.exec_module(module)


_arm()
_run_hidden_sitecustomize()
