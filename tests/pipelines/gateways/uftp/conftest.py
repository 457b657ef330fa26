from contextlib import ExitStack

import pytest

from tests.ops.conftest import Api
from tests.pipelines.gateways.uftp.street import Keys


@pytest.fixture
def dso_keys():
    return Keys()


@pytest.fixture
def our_keys(monkeypatch):
    keys = Keys()
    monkeypatch.setenv("FLEXLEDGER_UFTP_SIGNING_KEY", keys.private)
    return keys


@pytest.fixture
def api(database):
    with ExitStack() as stack:
        yield Api(database, stack)
