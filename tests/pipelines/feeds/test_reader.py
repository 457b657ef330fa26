"""Whole files of several formats, through the one entry that tells them apart."""

import pandas as pd
import pytest

from domain.core.errors import InputError
from pipelines.feeds.tabular.source import read_source
from tests.pipelines.feeds.reading import series
from tests.pipelines.feeds.tabular.files import figures

BOTH_WAYS = {"Offtake Day": "import_kw", "Offtake Night": "import_kw", "Injection Day": "export_kw"}


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("unit-mid-header/meter.csv", {"columns": {"Active energy Wh (A)": "import_kw"}}, (10, 6, -0.18)),
        (
            "two-tariffs/meter.csv",
            {"columns": {"Import T1 kWh": "import_kw", "Import T2 kWh": "import_kw"}},
            (60, 4, -0.35),
        ),
        ("register-rows/meter.csv", {"columns": BOTH_WAYS}, (15, 3, 1)),
        ("home-assistant/ha-unav.csv", {"columns": {"state": "load_kw"}, "unit": "W"}, None),
        ("nem12-no-900/meter.csv", {}, (30, 96, -0.5)),
        ("meter-swap/meter.csv", {}, (30, 144, -1)),
        ("messages/known-at-delay.csv", {}, (15, 4, 51.44)),
    ],
)
def test_the_shared_awkward_files_give_their_known_figures(shared, file, options, expected):
    content = read_source(shared / "faults" / file).content
    if expected is None:
        watts = pd.to_numeric(pd.read_csv(shared / "faults" / file)["state"], errors="coerce")
        expected = (60, watts.count(), round(watts.mean() / 1000, 6))
    assert next(iter(figures(content, **options).values())) == expected


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("Clear\nNew Circuit.street basekv=11\nNew Line.l1 bus1=a bus2=b", "an OpenDSS model"),
        ('{"_class": "pandapowerNet"}', "a pandapower network"),
        ("%PDF-1.7\n", "a PDF document"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, kind):
    with pytest.raises(InputError, match=f"this is {kind}, which flexledger does not read"):
        series(content)
