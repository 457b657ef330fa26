"""Feeders as plain tables of buses and lines, and tables of line ratings."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import tzinfo
from math import sqrt

import numpy as np

from domain.core.records import Floats
from domain.grid.radial import KW_PER_MW, Bus, Line, Network
from pipelines.feeds.homes.homes_file import bus_labels
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Document, Part
from pipelines.feeds.tabular.options import TableOptions
from pipelines.feeds.tabular.source import SourceFile
from pipelines.feeds.tabular.table import read_table

_RATINGS = ("rating_kva", "rating_mva", "rating_a")


def read_network(buses_file: SourceFile, lines_file: SourceFile) -> Network:
    """A feeder's buses and its lines in service, with ohms and amperes turned into per unit and kVA."""
    buses = _buses(read_table(buses_file, ("bus", "base_kv")))
    table = read_table(lines_file, ("from_bus", "to_bus", "r_ohm", "x_ohm"))
    table.refuse_unknown(("from_bus", "to_bus", "r_ohm", "x_ohm", "in_service", "line", *_RATINGS))
    table = table.where(table.flags("in_service", True))
    starts, ends, base_kv = _ends(table, buses)
    impedance = (table.numbers("r_ohm", minimum=0) + 1j * table.numbers("x_ohm")) / (base_kv**2 * KW_PER_MW)
    rating_kva = np.nan_to_num(_rating_kva(table, base_kv), nan=np.inf)
    rows = zip(starts, ends, impedance, rating_kva, strict=True)
    return Network(buses, [Line(start, end, z, rating_kva=rating) for start, end, z, rating in rows])


def with_ratings(network: Network, ratings_file: SourceFile) -> Network:
    """The listed lines take these ratings, in place of any that they had."""
    table = read_table(ratings_file, ("from_bus", "to_bus"))
    if not any(map(table.has, _RATINGS)):
        raise table.error(None, f"no column {' or '.join(_RATINGS)}")
    starts, ends, base_kv = _ends(table, list(network.buses))
    rating_kva = _rating_kva(table, base_kv)
    table.refuse(np.isnan(rating_kva), "the rating has no value")
    lines = list(network.lines)
    unrated = {frozenset((line.from_bus, line.to_bus)): index for index, line in enumerate(lines)}
    for row, pair in enumerate(zip(starts, ends, strict=True)):
        if (index := unrated.pop(frozenset(pair), None)) is None:
            raise table.error(
                row, f"line {'-'.join(pair)} is listed twice, or is not in service in the feeder"
            )
        lines[index] = replace(lines[index], rating_kva=rating_kva[row])
    return replace(network, lines=lines)


def describe_buses(table: TextTable, options: TableOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """The size and total load of a table of buses, for `inspect`."""
    buses = _buses(table)
    load_mw = -sum(bus.injection_kva.real for bus in buses) / KW_PER_MW
    yield Document("a feeder's buses", {"buses": len(buses), "load_mw": load_mw + 0.0})


def describe_lines(table: TextTable, options: TableOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """The size of a table of lines, for `inspect`."""
    yield Document("a feeder's lines", {"branches": len(table)})


def _buses(table: TextTable) -> list[Bus]:
    table.refuse_unknown(("bus", "base_kv", "source", "load_kw", "load_kvar"))
    labels = bus_labels(table.texts("bus"))
    first_rows = np.unique(labels, return_index=True)[1]
    table.refuse(~np.isin(np.arange(len(table)), first_rows), "this bus is listed twice")
    is_source = table.flags("source", False) if table.has("source") else np.arange(len(table)) == 0
    injection_kva = -(table.numbers("load_kw", 0.0) + 1j * table.numbers("load_kvar", 0.0))
    base_kv = table.numbers("base_kv", minimum=0.05, maximum=150)
    rows = zip(labels.tolist(), is_source.tolist(), injection_kva, base_kv, strict=True)
    return [Bus(label, source, injection, base_kv=kv) for label, source, injection, kv in rows]


def _ends(table: TextTable, buses: list[Bus]) -> tuple[list[str], list[str], Floats]:
    """Each row's two buses, and the base voltage of its to-bus, on whose side ohms and amperes are given."""
    base_kv = {bus.label: bus.base_kv for bus in buses}
    starts, ends = (bus_labels(table.texts(column)).tolist() for column in ("from_bus", "to_bus"))
    for row, pair in enumerate(zip(starts, ends, strict=True)):
        for label in pair:
            if label not in base_kv:
                raise table.error(row, f"the feeder has no bus {label!r}")
    return starts, ends, np.array([base_kv[label] for label in ends])


def _rating_kva(table: TextTable, base_kv: Floats) -> Floats:
    """NaN where a row gives none."""
    kva, mva, amperes = (table.numbers(column, np.nan, minimum=0) for column in _RATINGS)
    table.refuse((amperes > 0) & (base_kv <= 0), "rating_a needs the bus's base kV, which the case lacks")
    given_kva = np.array([kva, mva * KW_PER_MW, amperes * base_kv * sqrt(3)])
    table.refuse((~np.isnan(given_kva)).sum(axis=0) > 1, "give the rating in one unit only")
    table.refuse((given_kva == 0).any(axis=0), "a rating must be above 0; leave it empty for none")
    return np.fmin.reduce(given_kva)
