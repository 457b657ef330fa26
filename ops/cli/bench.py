"""`bench`."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from domain.core.errors import InputError
from ops.benchmarks.measurement import Measurement
from ops.cli.terminal import AsJson, print_json, say


def bench(
    name: Annotated[str | None, typer.Argument(help="One benchmark; by default, all.")] = None,
    as_json: AsJson = False,
) -> None:
    """Measure speed, each figure as a ratio to a baseline timed in the same run."""
    available = benchmark_modules()
    if name is not None and name not in available:
        raise InputError(f"there is no benchmark {name!r}; choose from {', '.join(available)}")
    results = []
    for chosen in [name] if name else available:
        try:
            with _printing_on_standard_error():
                measurements: list[Measurement] = import_module(available[chosen]).measure()
        except ModuleNotFoundError as missing:
            raise InputError(
                f"benchmark {chosen} needs {missing.name}; install flexledger[bench]"
            ) from missing
        for measurement in measurements:
            results.append({"benchmark": chosen, "met": measurement.met, **asdict(measurement)})
            say(_describe(chosen, measurement), error=as_json)
    if as_json:
        print_json({"results": results})


def benchmark_modules() -> dict[str, str]:
    """Each module of ops.benchmarks that defines `measure`, found without importing its baselines."""
    paths = sorted((Path(__file__).parents[1] / "benchmarks").glob("*.py"))
    return {
        path.stem.replace("_", "-"): f"ops.benchmarks.{path.stem}"
        for path in paths
        if "\ndef measure(" in path.read_text(encoding="utf-8")
    }


@contextmanager
def _printing_on_standard_error() -> Iterator[None]:
    """Solvers print banners, from C and from other processes too, and these must not mix with the results."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


def _describe(benchmark: str, measurement: Measurement) -> str:
    bounds = (("at least", measurement.at_least), ("at most", measurement.at_most))
    target = " and ".join(f"{words} {bound:,g}" for words, bound in bounds if bound is not None)
    verdict = f" (target {target}: {'met' if measurement.met else 'MISSED'})" if target else ""
    figure = f"{measurement.value:,.0f}" if measurement.value >= 100 else f"{measurement.value:.3g}"
    return f"{benchmark}: {measurement.name}: {figure} {measurement.unit}{verdict}\n    {measurement.method}"
