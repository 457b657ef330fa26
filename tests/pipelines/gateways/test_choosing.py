"""A gateway that cannot work is refused before anything is sent."""

import pytest

from pipelines.live.live_portfolio import LivePortfolio
from tests.pipelines.live_fleet import START, Fleet


@pytest.mark.parametrize(
    ("rules", "gateway", "operations", "message"),
    [
        ("nem", "file", {}, "needs drop_directory"),
        ("nem", "http", {}, "needs gateway_url"),
        ("nem", "http", {"gateway_url": "ftp://127.0.0.1/"}, "must start with http"),
        ("nem", "http", {"gateway_url": "http://me:secret@127.0.0.1/"}, "no user or password"),
        ("nem", "http", {"gateway_url": "http://:secret@127.0.0.1/"}, "no user or password"),
        ("nem", "aemo", {"gateway_url": "https://127.0.0.1/"}, "need participant_id"),
        ("nem", "file", {"drop_directory": "out", "drop_format": "aemo-zip"}, "need participant_id"),
        ("continuous", "file", {"drop_directory": "out"}, 'set bid_rules = "nem"'),
    ],
)
def test_a_gateway_that_is_not_set_up_is_refused(fleet, cli, rules, gateway, operations, message):
    fleet.configure({"bid_rules": rules}, trading={"gateway": gateway}, operations=operations)
    refused = cli("run", "rolling", fleet.path, "--at", START.isoformat(), status=2)
    assert message in refused.err and "secret" not in refused.err


def test_only_paper_accepts_a_past_time(fleet, cli, tmp_path):
    fleet.configure({"bid_rules": "nem"}, trading={"gateway": "file"}, operations={"drop_directory": "out"})
    refused = cli("run", "rolling", fleet.path, "--at", START.isoformat(), status=2)
    assert "closed at 2025-01-15T17:59+10:00; only the paper gateway accepts a past --at" in refused.err
    assert fleet.ledger.head()[0] == 0 and not (tmp_path / "out").exists()

    done = cli("run", "rolling", fleet.configure().path, "--at", START.isoformat(), "--json").json
    assert [each["status"] for each in done["submissions"]] == ["acknowledged"] * 2


def test_ingest_warns_of_a_gateway_that_cannot_work_and_keeps_it_from_up(cli, live, tmp_path):
    fleet = Fleet(live, tmp_path)
    unusable = {"trading": {"gateway": "file"}, "operations": {"drop_directory": "out"}}
    assert 'set bid_rules = "nem"' in cli("ingest", fleet.configure(**unusable).path).err
    running = LivePortfolio(live, fleet.configure().path)
    running.accept(restarting=True)
    assert 'set bid_rules = "nem"' in cli("ingest", fleet.configure(**unusable).path, status=2).err
    assert running.runner().sender.gateway is None
