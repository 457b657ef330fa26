"""`--sweep`: every combination of some settings' values."""

import re
from collections.abc import Sequence
from itertools import product
from math import prod

from domain.core.errors import InputError

MOST_COMBINATIONS = 1000

_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


def combinations(sweeps: Sequence[str], overrides: Sequence[str] = ()) -> list[dict[str, str]]:
    """Each sweep is `key=a,b,c`. A comma inside quotes, brackets or braces is part of its value.

    >>> combinations(["seed=1,2", 'rolling.fcas=["6SEC","5MIN"]'])
    [{'seed': '1', 'rolling.fcas': '["6SEC","5MIN"]'}, {'seed': '2', 'rolling.fcas': '["6SEC","5MIN"]'}]
    """
    fixed, swept = {override.partition("=")[0].strip() for override in overrides}, dict[str, list[str]]()
    for sweep in sweeps:
        key, _, text = (part.strip() for part in sweep.partition("="))
        values = _split(text)
        if not key or "" in values:
            raise InputError(f"--sweep {sweep}: expected table.key=a,b,c")
        if key in swept or key in fixed:
            raise InputError(
                f"--sweep {sweep}: {key} is already given by {'--set' if key in fixed else '--sweep'}"
            )
        swept[key] = list(dict.fromkeys(values))
    if (count := prod(map(len, swept.values()))) > MOST_COMBINATIONS:
        raise InputError(f"--sweep: {count:,} combinations are more than the limit of {MOST_COMBINATIONS:,}")
    return [dict(zip(swept, values, strict=True)) for values in product(*swept.values())]


def as_overrides(combination: dict[str, str]) -> list[str]:
    """As `--set` would give them."""
    return [f"{key}={value}" for key, value in combination.items()]


def _split(text: str) -> list[str]:
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]
