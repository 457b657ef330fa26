"""The rivals' orders in a local market."""

from datetime import UTC

import pytest

from domain.core.errors import InputError
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile
from tests.pipelines.markets.local.cases import HEADER


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2025-01-03T01:00+01:00,farm,lend,20,5", "side is not one of"),
        ("2025-01-03T01:00+01:00,farm,offer,20,-5", "power_kw"),
        ("2025-01-03T01:00+01:00,farm,offer,,5", "price_per_mwh"),
        ("2025-01-03T01:15+01:00,farm,offer,20,5", "not the start of a period"),
    ],
)
def test_a_bad_order_is_refused_with_its_line(row, cause):
    content = f"{HEADER}\n2025-01-03T00:00+01:00,farm,offer,20,5\n{row}\n".encode()
    with pytest.raises(InputError, match=f"rivals.csv, line 3: .*{cause}"):
        read_data(SourceFile("rivals.csv", content), DataOptions(), UTC)
