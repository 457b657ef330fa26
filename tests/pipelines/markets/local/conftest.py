import pytest

from tests.pipelines.markets.local.cases import write_street


@pytest.fixture
def street(tmp_path):
    """At night the farm asked 20 on the day before, and asks 22 on the day."""
    return write_street(tmp_path)
