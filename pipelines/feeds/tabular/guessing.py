"""Guessing from a table's words which series it holds. A guess is only ever shown, for a person to adopt."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from domain.core.text import name_key
from pipelines.feeds.tabular.candidates import BILLED, KINDS, LARGE_KW, Candidate, find_candidates, kinds_of
from pipelines.feeds.tabular.counters import keeps_falling
from pipelines.feeds.tabular.headers import words
from pipelines.feeds.tabular.mapping import MappedTable
from pipelines.feeds.tabular.registers import distinct_texts
from pipelines.feeds.tabular.time_columns import TIME_ROLES, dated_columns
from pipelines.feeds.tabular.units import convert, unit_of_series
from pipelines.feeds.tabular.vocabulary import (
    is_plain_energy,
    is_whole_of,
    quantity_of,
    series_meant,
)

_OF_A_METER = re.compile(
    r"(ean|nmi|mprn|mpan|cups)\w*|usagetype|congen|meter(readingstatus|serial\w*)|channeltype"
)
_OF_A_HOME = re.compile(r"(ean|nmi|mprn|mpan|cups)\w*|(home|house|household|customer|site)(id|name|number)?")


@dataclass
class Guess:
    """Settings of a `data` entry, and a sentence for each."""

    columns: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    reasons: list[str] = field(default_factory=list)

    def map(self, label: str, role: str) -> None:
        """Map a column or a register."""
        self.columns[label] = role
        self.reasons.append(f"{label!r} is {role}.")

    def set(self, key: str, value: Any, why: str) -> None:
        """Give another setting."""
        self.settings[key] = value
        self.reasons.append(f"{key}: {why}.")


def guess_series(mapped: MappedTable) -> Guess:
    """The mapping, units and home of a table that has no known series. It maps nothing if no name gives a hint."""
    table, keys, guess = mapped.head, mapped.roles.keys, Guess()
    candidates, is_long = find_candidates(mapped)
    at_meter = any(_OF_A_METER.fullmatch(name_key(label)) for label in table.labels)
    kinds = kinds_of(candidates, is_metered=at_meter or mapped.options is not mapped.stated)
    chosen = _chosen(candidates, kinds, at_meter, is_long)
    flows = [each for each in candidates if chosen.get(each.label, "").endswith("_kw")]
    if any(kinds[each.label] == "counter" for each in flows):
        guess.set("values", "counter", "the values keep rising, like a counter's")
        for each in (each for each in flows if kinds[each.label] == "amounts"):
            kinds[each.label] = "counter"
            if keeps_falling(np.zeros(len(each.values), np.int64), each.seconds, each.values):
                series = chosen.pop(each.label)
                guess.reasons.append(
                    f"{each.label!r} is no counter, and needs an entry of its own as {series}."
                )
    _guess_sign(flows, chosen, guess)
    for label, series in chosen.items():
        guess.map(label, series)
    if not chosen:
        return guess
    _guess_units([each for each in candidates if each.label in chosen], kinds, guess)
    if not keys.keys() & TIME_ROLES:
        guess.map(dated_columns(table)[0], "interval_start")
    if any(series.endswith(("_kw", "_kwh")) for series in chosen.values()):
        _guess_home(mapped, guess)
    return guess


def _chosen(
    candidates: list[Candidate], kinds: dict[str, str], at_meter: bool, is_long: bool
) -> dict[str, str]:
    """The series of each name that is worth reading. Names add up only if they are parts of one quantity."""
    meant, plain = defaultdict[str, list[Candidate]](list), []
    for each in candidates:
        series = series_meant(each.meaning)
        if not each.unit or convert(1.0, each.unit, unit_of_series(series or "net_kw"), 1.0):
            if series:
                meant[series].append(each)
            elif is_plain_energy(each.meaning) or (each.unit and len(candidates) == 1):
                plain.append(each)
    controlled = [each for each in meant["import_kw"] if "controlled" in each.meaning.casefold()]
    meant["import_kw"] = [each for each in meant["import_kw"] if each not in controlled]
    # Consumption that stands alone, in amounts of energy, is what a retailer billed.
    is_billed = not meant["pv_kw"] and all(
        kinds[each.label] != "power" and BILLED.search(each.meaning) for each in meant["load_kw"]
    )
    if not meant["import_kw"] and (
        at_meter or controlled or is_billed or (meant["export_kw"] and not meant["pv_kw"])
    ):
        meant["import_kw"] = meant.pop("load_kw", [])
    if at_meter and not meant["export_kw"]:
        meant["export_kw"] = meant.pop("pv_kw", [])
    has_flows = any(own for series, own in meant.items() if series.endswith("_kw"))
    if not meant["import_kw"] and (meant["export_kw"] or not has_flows):
        meant["import_kw"] = plain
    if not meant["import_kw"] and (meant["load_kw"] or meant["pv_kw"]):
        meant.pop("export_kw", None)  # which alone would pass for net power
    chosen = {each.label: "import_kw" for each in controlled}
    for series, own in meant.items():
        if own and not series.endswith("_kw"):
            # Beside a home's readings, a price is the retailer's and a temperature may be the inverter's.
            own = own[:1] if series == "stored_kwh" or not (has_flows or meant["import_kw"]) else []
        elif own and not (at_meter and is_long):
            best = max(own, key=lambda each: _merit(each, kinds[each.label]))
            parts = [each for each in own if quantity_of(each.meaning) == quantity_of(best.meaning)]
            whole = min(parts, key=lambda each: len(words(each.meaning)))
            own = [whole] if any(is_whole_of(whole.meaning, each.meaning) for each in parts) else parts
        chosen |= {each.label: series for each in own}
    return {each.label: chosen[each.label] for each in candidates if each.label in chosen}


def _merit(candidate: Candidate, kind: str) -> tuple[int, bool]:
    return KINDS.index(kind), bool({"total", "solar", "pv"} & set(words(candidate.meaning)))


def _guess_sign(flows: list[Candidate], chosen: dict[str, str], guess: Guess) -> None:
    """A column that has both directions is positive for export if it rises with the sun."""
    pv = next((each for each in flows if chosen.get(each.label) == "pv_kw" and len(each.values)), None)
    for each in flows:
        if chosen.get(each.label) == "import_kw" and (each.values < 0).any() and (each.values > 0).any():
            sun = np.interp(each.seconds, pv.seconds, pv.values) if pv else 0 * each.values
            direction = (
                "export" if sun[each.values > 0].mean() > 2 * sun[each.values < 0].mean() else "import"
            )
            chosen[each.label] = f"{direction}_kw"
            guess.reasons.append(
                f"{each.label!r} has both signs, and is taken to be positive for {direction}."
            )


def _guess_units(chosen: list[Candidate], kinds: dict[str, str], guess: Guess) -> None:
    """Columns of one kind are in the same unit, which the largest of them shows."""
    unstated = [each for each in chosen if not each.unit and each.label != guess.columns[each.label]]
    guessed = {each.label: "%" for each in unstated if guess.columns[each.label] == "stored_kwh"}
    flows = [each for each in unstated if guess.columns[each.label].endswith("_kw")]
    for kind in {kinds[each.label] for each in flows}:
        own = [each for each in flows if kinds[each.label] == kind]
        prefix = "" if max(each.high_power(kind) for each in own) > LARGE_KW else "k"
        guessed |= {each.label: prefix + ("W" if kind == "power" else "Wh") for each in own}
    if guessed:
        guessed = {each.label: guessed[each.label] for each in chosen if each.label in guessed}
        is_uniform = len(guessed) == len(chosen) and len(set(guessed.values())) == 1
        why = (
            f"the file states none for {', '.join(map(repr, guessed))}, so it is judged from names and sizes"
        )
        guess.set("unit", next(iter(guessed.values())) if is_uniform else guessed, why)


def _guess_home(mapped: MappedTable, guess: Guess) -> None:
    if mapped.roles.keys.keys() & {"home", "profile"} or mapped.stated.home or mapped.stated.profile:
        return
    for label in mapped.table.labels:
        is_free = label not in guess.columns and _OF_A_HOME.fullmatch(name_key(label))
        if is_free and len(distinct_texts(mapped.table, label)) > 1:
            guess.map(label, "home")
            return
    guess.set("home", "HOME", "put the home's name from the homes file here")
