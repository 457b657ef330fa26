"""`bench` keeps standard output for its results."""

import json
import subprocess
import sys

from pipelines.engine.processes import PACKAGES_ROOT

NOISY = """
import ctypes, os, sys
from ops.benchmarks import million_homes
from ops.benchmarks.measurement import Measurement
from ops.cli.main import main

def measure():
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    os.system("echo from a child")
    return [Measurement("speed", 2.0, "x", "a method")]

million_homes.measure = measure
sys.argv[1:] = ["bench", "million-homes", "--json"]
main()
"""


def test_what_a_solver_prints_stays_out_of_the_json():
    finished = subprocess.run(
        [sys.executable, "-c", NOISY], cwd=PACKAGES_ROOT, capture_output=True, text=True, check=True
    )
    assert [each["value"] for each in json.loads(finished.stdout)["results"]] == [2.0]
    assert all(words in finished.stderr for words in ("from Python", "from C", "from a child"))
