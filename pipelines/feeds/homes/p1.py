"""Logs of the telegrams that Dutch and Belgian meters send from their P1 port (DSMR 4 and later, and e-MUCS)."""

import re
from collections.abc import Iterator
from datetime import tzinfo

import numpy as np
import pyarrow as pa

from domain.core.errors import InputError
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.contents import Part
from pipelines.feeds.tabular.decoding import decode_in_batches
from pipelines.feeds.tabular.mapping import MappedTable
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile

# The counters of each tariff, by their OBIS code.
_COUNTERS = {"1.8.1": "import_kw", "1.8.2": "import_kw", "2.8.1": "export_kw", "2.8.2": "export_kw"}
_LINE = re.compile(
    r"(?m)^(?:0-0:1\.0\.0\((?P<time>\d{12})(?P<season>[SW])\)|1-0:(?P<code>[12]\.8\.[12])\((?P<kwh>\d+\.\d+)\*kWh\))"
)


def read_telegrams(source: SourceFile, options: DataOptions, timezone: tzinfo | None) -> Iterator[Part]:
    """Net power from the meter's counters. A counter that a telegram lacks, or that is garbled, is passed over."""
    columns: dict[str, list[str]] = {label: [] for label in ("time", *_COUNTERS)}
    lines, line = [], 1
    for text in decode_in_batches(source, options.encoding or "latin-1"):
        counted = 0
        for found in _LINE.finditer(text):
            if found["time"]:
                line, counted = line + text.count("\n", counted, found.start()), found.start()
                lines.append(line)
                zone = "CEST" if found["season"] == "S" else "CET"
                for label, cells in columns.items():
                    cells.append(
                        f"20{found['time'][:6]}T{found['time'][6:]} {zone}" if label == "time" else ""
                    )
            elif lines:
                columns[found["code"]][-1] = found["kwh"]
        line += text.count("\n", counted)
    if len(lines) < 2:
        raise InputError(f"{source.name}: it takes two P1 telegrams with a time in them to show any energy")
    counters = {code: series for code, series in _COUNTERS.items() if any(columns[code])}
    options = options.model_copy(
        update={"columns": counters, "values": "counter", "unit": "kWh", "decimal": "point"}
    )
    arrays = [pa.chunked_array([columns[label]], pa.string()) for label in ("time", *counters)]
    table = TextTable(source.name, ("time", *counters), np.array(lines), lambda: arrays, options)
    return MappedTable(table, options, timezone).parts()
