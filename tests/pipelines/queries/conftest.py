import pytest

from tests.pipelines.exports import exported_rows


@pytest.fixture
def table(cli, elastic):
    def read(name, *options, ledger=elastic.name):
        return exported_rows(cli, name, "--ledger", ledger, *options)

    return read


@pytest.fixture
def events(cli, elastic):
    return lambda *options: cli("events", "--ledger", elastic.name, "--json", *options).json["events"]
