"""Starting one of our modules in a process of its own, and sparing a process needless work."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PACKAGES_ROOT = str(Path(__file__).parents[2])

_NEW_OBJECTS_A_COLLECTION = 50_000


def python_command(module: str) -> tuple[list[str], dict[str, str]]:
    """The command and environment that run one of our modules, whatever the working directory holds."""
    paths = [PACKAGES_ROOT, *filter(None, [os.environ.get("PYTHONPATH")])]
    return [sys.executable, "-P", "-m", module], os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@contextmanager
def fewer_collections() -> Iterator[None]:
    """Look for garbage cycles less often. Imports and backtests make few, and the search took a sixth of their time."""
    usual = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS_A_COLLECTION, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
