import pytest

from pipelines.feeds.downloads.settings import TOKEN_VARIABLE
from tests.pipelines.feeds.downloads.servers import TOKEN, Clock


@pytest.fixture(autouse=True)
def entsoe_token(monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)


@pytest.fixture
def clock():
    return Clock()
