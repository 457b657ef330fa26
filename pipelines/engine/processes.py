"""Starting one of our modules in a process of its own."""

import os
import sys
from pathlib import Path

PACKAGES_ROOT = str(Path(__file__).parents[2])


def python_command(module: str) -> tuple[list[str], dict[str, str]]:
    """The command and environment that run one of our modules, whatever the working directory holds."""
    paths = [PACKAGES_ROOT, *filter(None, [os.environ.get("PYTHONPATH")])]
    return [sys.executable, "-P", "-m", module], os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
