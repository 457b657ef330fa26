"""A pytest plugin that keeps the smallest event of each type that the tests on generated data make."""

import os
from pathlib import Path

from domain.core.events import Event
from persistence.ledger.arrays import ArrayWriter
from persistence.ledger.fact_cache import size_bytes

FOLDER_VARIABLE = "FLEXLEDGER_SPECIMENS"

_smallest = {}
_initialise = Event.__init__


def _initialise_and_keep(event, **fields):
    _initialise(event, **fields)
    name, size = type(event).__name__, size_bytes(event)
    if (name not in _smallest or size < _smallest[name][0]) and not _has_empty_matrix(event):
        _smallest[name] = size, event


# Or pydantic would load stored events through it too, without their arrays.
_initialise_and_keep.__pydantic_base_init__ = True


def _has_empty_matrix(event):
    """Plain JSON would lose its shape."""
    event.model_dump_json(context=(writer := ArrayWriter()))
    return any(array.size == 0 for array in writer.arrays.values())


def pytest_runtest_setup(item):
    # Nothing that comes from real data may end up in a fixture.
    Event.__init__ = _initialise if "shared" in item.fixturenames else _initialise_and_keep


def pytest_sessionfinish():
    for name, (size, event) in _smallest.items():
        Path(os.environ[FOLDER_VARIABLE], f"{name}.{size:012}.json").write_text(event.model_dump_json())
