import pytest

from tests.operations.counterparty import listening
from tests.operations.fleet import Fleet


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def fleet(live, tmp_path):
    return Fleet(live, tmp_path)


@pytest.fixture
def counterparty():
    with listening() as server:
        yield server
