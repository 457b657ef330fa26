import pytest

from ops.examples import europe


@pytest.fixture
def community(cli, tmp_path):
    """The European example, ingested, with no simulated DSO."""
    path = europe.write(tmp_path, history_days=7).portfolio
    path.write_text(path.read_text().partition("[dso]")[0])
    cli("ingest", path)
    return path
