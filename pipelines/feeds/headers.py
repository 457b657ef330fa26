"""Finding a table's header among titles and notes, and matching its names however they are written."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from pipelines.feeds.sheets import SAMPLE_ROWS, Sheet

_VALUE = re.compile(r"[-+−(]?[€$£]?[.,]?\d[\d\s.,:/()+TZeE%€-]*|\d{1,2}[ -]?[A-Za-z]{3,9}[ -]?\d{2,4}\b.*")
_UNIT = re.compile(
    r"[\[(]?(|-|%|[€$£]|EUR|AUD|[kM]?(Wh?|VAr?)|kV|kW/kWp?|(\w{1,5}|[€$£]) ?/ ?[kM]Wh?|°C|p\.?u\.?)[\])]?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@lru_cache(maxsize=4096)
def column_key(label: str) -> str:
    """What `Load (kW)`, `load_kw` and `LoadKW` have in common."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).casefold())


def snake_case(label: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", label).casefold()).strip("_")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known name, or nothing if none is near."""
    by_key = {column_key(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(column_key(name), by_key, n=1)
    return f"; did you mean {by_key[nearest[0]]!r}?" if nearest else ""


def find_header(sheet: Sheet, required: Sequence[str]) -> int:
    """The first row with all required names, or else the fullest row of words above the values."""
    sample = [[cell for cell in sheet.cells(row) if cell] for row in range(min(SAMPLE_ROWS, len(sheet.rows)))]
    wanted = set(map(column_key, required))
    matches = [len(wanted.intersection(map(column_key, cells))) for cells in sample]
    if max(matches) > 0:
        return matches.index(max(matches))
    header, header_width = 0, 0
    for row, cells in enumerate(sample):
        if not any(_VALUE.fullmatch(cell) for cell in cells):
            if len(cells) >= header_width and not is_unit_row(cells):
                header, header_width = row, len(cells)
        elif header_width > 1 and 2 * header_width >= max(map(len, sample)):
            break
    return header


def is_unit_row(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def is_total_row(cells: Sequence[str]) -> bool:
    return bool(_TOTAL.fullmatch(next((cell for cell in cells if cell), "")))
