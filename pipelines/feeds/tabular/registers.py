"""Long tables, in which a register or entity column says which series each row is of."""

import difflib
import re
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from domain.core.text import name_key
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.periods import series_numbers
from pipelines.feeds.tabular.stamps import looks_like_stamp
from pipelines.feeds.tabular.time_columns import IDENTIFIER, is_clock
from pipelines.feeds.tabular.vocabulary import series_meant

REGISTER = re.compile(
    r"(register|entity|statistic|channel|sensor|obis)(id|identifier|code|name|type)?|(energy)?direction|phase|circuit|variable|metric|series|congen"
    r"|(nmi)?suffix|readtype|usagetype|consumptioncategory"
)
_VALUE = re.compile(r"state|(profileread|read)?value|volume|quantity|amount(used)?|reading|waarde|wert|mean")
_NUMBER = re.compile(r"[-+−]?[\d.,' ]*\d([eE][-+]?\d+)?( ?([kM]?Wh?|%))?")
_MONEY = re.compile("price|cost")
_MOST_REGISTERS = 5000


def distinct_texts(table: TextTable, column: str) -> list[str]:
    """A column's texts in order of appearance. Those of a column with very many are cut short."""
    found: dict[str, None] = {}
    for batch in table.batches():
        found |= dict.fromkeys(batch.cells(column).unique()[:_MOST_REGISTERS].to_pylist())
        if len(found) >= _MOST_REGISTERS:
            break
    return [text for text in found if text]


def naming_columns(table: TextTable, taken: Collection[str]) -> list[str]:
    """The columns that hold names and not measurements or times, those called like a register's first."""
    labels = []
    for label in dict.fromkeys(table.labels):
        text, key = table.first_text(label), name_key(label)
        is_measured = _NUMBER.fullmatch(text) or looks_like_stamp(text) or is_clock(text)
        is_called = REGISTER.fullmatch(key) or IDENTIFIER.fullmatch(key)
        if (
            label
            and text
            and label not in taken
            and not _VALUE.fullmatch(key)
            and (is_called or not is_measured)
        ):
            labels.append(label)
    return sorted(labels, key=lambda label: not REGISTER.fullmatch(name_key(label)))


def number_columns(table: TextTable, taken: Collection[str]) -> list[str]:
    """The columns that hold measurements, or are called as if they did."""
    return [
        label
        for label in dict.fromkeys(table.labels)
        if label
        and label not in taken
        and not IDENTIFIER.fullmatch(name_key(label))
        and not REGISTER.fullmatch(name_key(label))
        if _VALUE.fullmatch(name_key(label)) or _NUMBER.fullmatch(table.first_text(label))
    ]


def value_column(table: TextTable, taken: Collection[str]) -> str | None:
    """The column that holds a long table's values, if only one can be it."""
    numbers = number_columns(table, taken)
    called = [label for label in numbers if _VALUE.fullmatch(name_key(label))]
    candidates = called or [label for label in numbers if not _MONEY.search(name_key(label))] or numbers
    return candidates[0] if len(candidates) == 1 else None


def matched(table: TextTable, column: str, wanted: Mapping[str, str]) -> dict[str, str]:
    """The series of each register in a column, from the user's spelling of its name.

    A register need not appear in every file. One that is almost the name of an unmapped one is a mistake.
    """
    texts = distinct_texts(table, column)
    # Spelt exactly, +A and -A are two registers. Other spaces make no other one.
    loosely = {name_key(name): series for name, series in wanted.items() if name not in texts}
    spelt = {text: wanted.get(text) or wanted.get(" ".join(text.split())) for text in texts}
    found = {text: series for text in texts if (series := spelt[text] or loosely.get(name_key(text)))}
    unmapped = {name_key(text): text for text in texts if text not in found}
    for name in wanted.keys() - texts:
        for near in difflib.get_close_matches(name_key(name), unmapped, n=1, cutoff=0.9):
            if name_key(name) not in map(name_key, found) and re.sub(r"\d", "", near) != re.sub(
                r"\d", "", name_key(name)
            ):
                raise table.error(None, f"no row's {column} is {name!r}; is it {unmapped[near]!r}?")
    return found


def refuse_mixed_rows(
    table: TextTable, taken: Collection[str], rivals: NDArray[np.int64] | None, *, one_way: bool, chosen: bool
) -> None:
    """Refuse rows that would be read as one series, though an unread column says that they are several.

    Rows with the same number in `rivals` would replace each other or be averaged. A table that is mapped `one_way`
    is all import or all export. If the user has `chosen` among duplicates, another meter's rows may be among them.
    """
    for label in naming_columns(table, taken) if one_way or rivals is not None else ():
        key, texts = name_key(label), table.cells(label).unique()[:50].to_pylist()
        meant = {series_meant(text) for text in texts} - {None}
        names_series = len(meant) > 1 or bool(REGISTER.fullmatch(key))
        if not names_series and (chosen or key == "id" or not IDENTIFIER.fullmatch(key)):
            continue
        differs = rivals is not None and series_numbers(rivals, table.texts(label, "")).max() > rivals.max()
        if differs or (one_way and meant >= {"import_kw", "export_kw"}):
            shown = ", ".join(repr(text[:60]) for text in texts[:4])
            advice = (
                f'map each in place of the column of values, as in columns = {{ "{texts[0][:60]}" = "NAME" }}'
            )
            if not names_series:
                advice = (
                    f'if they are homes, set columns = {{ "{label}" = "home" }}; if they add up, {advice}'
                )
            cause = f"the rows are of several series, which {label!r} tells apart ({shown}): {advice}"
            raise table.error(None, f"{cause}. With no settings, `flexledger inspect` proposes an entry")
