import zipfile

import pytest


@pytest.fixture
def export(cli, elastic, tmp_path):
    def write(*options, aggregator="north", ledger=elastic.name):
        cli(
            "audit",
            "export",
            tmp_path / "audit.zip",
            "--ledger",
            ledger,
            "--aggregator",
            aggregator,
            *options,
        )
        return tmp_path / "audit.zip"

    return write


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}
