import pytest

from tests.pipelines.books import Local, Nem
from tests.pipelines.live_fleet import Fleet


@pytest.fixture
def fleet(live, tmp_path):
    return Fleet(live, tmp_path)


@pytest.fixture
def nem(cli, tmp_path):
    return Nem(cli, tmp_path)


@pytest.fixture
def local(cli, tmp_path):
    return Local(cli, tmp_path)
