"""Audit files of a ledger that has gone on for long after their period."""

import json
import shutil
from datetime import datetime, timedelta
from random import Random

import pytest

from domain.accounting.terms import settings_at
from domain.core.events import Fact
from domain.core.intervals import ALWAYS, Interval
from domain.core.known import Known
from persistence.ledger.appending import Batch
from persistence.ledger.sources import Snapshot
from persistence.signing import checkpoint_store, tree
from persistence.signing.checkpoint_store import CheckpointStore
from persistence.signing.summaries import group_of, stretches_of, summary_of
from pipelines.audit import contents, exporting
from pipelines.portfolio.inputs import settings_facts
from tests.persistence.ledger.samples import reading, without_roots
from tests.pipelines.audit import independent_checker
from tests.pipelines.audit.conftest import members_of
from tests.pipelines.audit.independent_checker import Refused
from tests.recorded_examples import END, MIDDLE
from tests.superuser import rewrite, with_more_wear


@pytest.fixture
def database(recorded_database):
    return recorded_database


def go_on(ledger, cli, days, runs_a_day=100):
    """Later days of the aggregator's, each with a checkpoint."""
    start = ledger.head()[0]
    for day in range(days):
        numbers = range(288 * (20 + start + day), 288 * (20 + start + day) + runs_a_day)
        ledger.append([Batch(f"later {n}", "example-nem", [reading(n, party="north")]) for n in numbers])
        cli("audit", "checkpoint")


def correct_late(ledger):
    interval = Interval.of(datetime.fromisoformat(f"{MIDDLE}+10:00"), 5)
    late = Fact(reading(0).event, interval, interval.end + timedelta(days=300), "north")
    return ledger.append([Batch("late", "example-nem", [late])])[0].first_position


def test_a_file_does_not_grow_with_the_ledger_and_still_holds_a_late_event(cli, export, elastic, public_key):
    def lines_and_bytes():
        file = export("--from", MIDDLE, "--to", END)
        assert cli("audit", "replay", file, "--key", public_key, "--json").json["different"] == 0
        shown = independent_checker.check(file.read_bytes(), public_key.read_bytes())
        assert late in {line["position"] for line in shown}
        return len(members_of(file)["chain.jsonl"].splitlines()), file.stat().st_size

    go_on(elastic, cli, days=2, runs_a_day=1000)
    late = correct_late(elastic)
    go_on(elastic, cli, days=1, runs_a_day=1000)
    lines, size_bytes = lines_and_bytes()
    go_on(elastic, cli, days=3, runs_a_day=10_000)
    more_lines, more_bytes = lines_and_bytes()
    # Ten times the events add a few halvings, each of which costs one group.
    assert more_lines <= lines + 5 * 64 and more_bytes < 1.2 * size_bytes


@pytest.mark.parametrize("with_its_summary", [False, True])
def test_the_keys_holder_cannot_leave_out_a_late_event(
    cli, export, elastic, public_key, monkeypatch, with_its_summary
):
    go_on(elastic, cli, days=5)
    late = correct_late(elastic)
    go_on(elastic, cli, days=5)

    class Forgetful(contents.ListedEvents):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            groups = {group_of(position) for stretch in self.stretches for position in stretch}
            self.stretches = stretches_of(groups - {group_of(late)}, self._size)
            self.summaries += [64 * group_of(late)] * with_its_summary

    monkeypatch.setattr(exporting, "ListedEvents", Forgetful)
    file = export("--from", MIDDLE, "--to", END)
    assert "leaves out events" in cli("audit", "verify", file, "--key", public_key, status=1).out
    with pytest.raises(Refused, match="completeness"):
        independent_checker.check(file.read_bytes(), public_key.read_bytes())


def test_a_file_fails_unless_it_can_be_compared_with_every_held_checkpoint(
    cli, export, elastic, public_key, monkeypatch, tmp_path
):
    monkeypatch.setattr(exporting, "_RECENT_CHECKPOINTS", 1)
    go_on(elastic, cli, days=9, runs_a_day=150)
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    *earlier, newest = sorted((held / "ledgers" / elastic.name).iterdir())
    go_on(elastic, cli, days=9, runs_a_day=150)

    def verified(*options, status=0):
        file = export("--from", MIDDLE, "--to", END, *options)
        return cli(
            "audit", "verify", file, "--key", public_key, "--checkpoints", held, "--json", status=status
        ).json

    assert "--since" in verified(status=1)["problems"][0]
    assert verified("--since", newest)["checkpoints"] == 9
    for file in earlier:
        file.unlink()
    assert "--since" in verified(status=1)["problems"][0]
    assert verified("--since", newest)["checkpoints"] == 1


def test_a_rewrite_is_not_excused_by_new_checkpoints_that_were_added_to_the_copy(
    cli, export, elastic, public_key, tmp_path
):
    go_on(elastic, cli, days=2, runs_a_day=1000)
    held = shutil.move(CheckpointStore().folder, tmp_path / "held")
    rewrite(elastic, with_more_wear)
    go_on(elastic, cli, days=1, runs_a_day=1000)
    file = export("--from", MIDDLE, "--to", END)
    shutil.copytree(CheckpointStore().folder, held, dirs_exist_ok=True)
    refused = cli("audit", "verify", file, "--key", public_key, "--checkpoints", held, status=1).out
    assert "cannot be compared with 2 of your checkpoints" in refused


def test_later_checkpoints_must_continue_the_files_own(
    cli, export, elastic, public_key, monkeypatch, tmp_path
):
    file, size = export(), elastic.head()[0]
    go_on(elastic, cli, days=2, runs_a_day=5)
    held = shutil.move(CheckpointStore().folder, tmp_path / "held")
    verify = ("audit", "verify", file, "--key", public_key, "--checkpoints", held, "--json")
    assert cli(*verify).json["later_checkpoints"] == 2

    rewrite(elastic, lambda rows: with_more_wear(rows[: size + 1]))
    monkeypatch.setattr(checkpoint_store, "now_text", lambda: "2025-01-16T00:00:00.000Z")
    min((held / "ledgers" / elastic.name).iterdir()).unlink()
    export()
    assert "cannot be compared" in cli(*verify, status=1).json["problems"][0]


def test_a_summary_that_denies_a_shown_event_is_refused(cli, export, elastic, public_key, monkeypatch):
    monkeypatch.setattr(tree, "summary_of", lambda parts, exact=False: summary_of([]))
    file = export("--from", MIDDLE, "--to", END)
    assert "denies one that it shows" in cli("audit", "verify", file, "--key", public_key, status=1).out
    with pytest.raises(Refused, match="completeness"):
        independent_checker.check(file.read_bytes(), public_key.read_bytes())


@pytest.mark.parametrize("events_before_signing", [0, 100])
def test_an_event_that_a_held_checkpoint_covered_cannot_be_hidden_by_a_later_summary(
    cli, export, elastic, public_key, monkeypatch, tmp_path, events_before_signing
):
    go_on(elastic, cli, days=1, runs_a_day=2048 + 5 - elastic.head()[0])
    late = correct_late(elastic)
    go_on(elastic, cli, days=1, runs_a_day=events_before_signing)
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    verify = ("audit", "verify", tmp_path / "audit.zip", "--key", public_key)
    export("--from", MIDDLE, "--to", END)
    cli(*verify, "--checkpoints", held)

    def without_the_period(parts, exact=False):
        moment = datetime.fromisoformat(f"{MIDDLE}+10:00").timestamp()
        kept = (
            {key: [pair for pair in pairs if pair[0] != moment] for key, pairs in part.items()}
            for part in parts
        )
        return summary_of(kept, exact=exact)

    with monkeypatch.context() as dishonest:
        dishonest.setattr(tree, "summary_of", without_the_period)
        go_on(elastic, cli, days=1, runs_a_day=1100)
        dishonest.setattr(contents, "positions_of", lambda *arguments: [])
        content = export("--from", MIDDLE, "--to", END).read_bytes()

    # The file alone cannot show it.
    assert late not in {
        line["position"] for line in independent_checker.check(content, public_key.read_bytes())
    }
    cli(*verify)
    assert "leaves out an event of the period" in cli(*verify, "--checkpoints", held, status=1).out
    copies = [json.loads(file.read_text()) for file in held.glob(f"ledgers/{elastic.name}/*")]
    with pytest.raises(Refused, match="completeness"):
        independent_checker.check(content, public_key.read_bytes(), copies)
    assert "does not match" in cli("verify", "--ledger", elastic.name, status=1).out


def change_settings(ledger, seed):
    public = settings_facts(settings_at(Known(Snapshot(ledger, "example-nem"))).replace(seed=seed))[:1]
    return ledger.append([Batch(f"settings {seed}", "example-nem", public)])[0].first_position


def test_each_change_of_settings_is_shown_alone_and_cannot_be_left_out(
    cli, export, elastic, public_key, monkeypatch
):
    changes = []
    for seed in range(1, 6):
        go_on(elastic, cli, days=1, runs_a_day=700)
        changes.append(change_settings(elastic, seed))
    go_on(elastic, cli, days=1, runs_a_day=700)
    file = export("--from", MIDDLE, "--to", END)
    shown = {
        line["position"] for line in independent_checker.check(file.read_bytes(), public_key.read_bytes())
    }
    stretches = json.loads(members_of(file)["proof.json"])["stretches"]
    assert set(changes) <= shown
    assert len([each for each in stretches if each["first"] == each["last"] in changes]) >= 4
    assert cli("audit", "replay", file, "--key", public_key, "--json").json["different"] == 0

    monkeypatch.setattr(
        contents, "stretches_of", lambda groups, size, alone: stretches_of(groups, size, alone - {changes[2]})
    )
    file = export("--from", MIDDLE, "--to", END)
    assert f"leaves out event {changes[2]}" in cli("audit", "verify", file, "--key", public_key, status=1).out
    with pytest.raises(Refused, match="completeness"):
        independent_checker.check(file.read_bytes(), public_key.read_bytes())


def test_a_copy_that_ends_with_release_1_0_is_compared_however_long_ago_that_was(
    cli, export, elastic, public_key, monkeypatch, tmp_path
):
    monkeypatch.setattr(exporting, "_RECENT_CHECKPOINTS", 1)
    go_on(elastic, cli, days=2, runs_a_day=500)
    without_roots()
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    last = max((held / "ledgers" / elastic.name).iterdir())
    go_on(elastic, cli, days=3, runs_a_day=500)

    def verified(*options, status=0):
        file = export("--from", MIDDLE, "--to", END, *options)
        return cli(
            "audit", "verify", file, "--key", public_key, "--checkpoints", held, "--json", status=status
        ).json

    assert [verified()[key] for key in ("checkpoints", "unchained_checkpoints")] == [1, 2]
    assert [verified("--since", last)[key] for key in ("checkpoints", "unchained_checkpoints")] == [2, 0]
    rewrite(elastic, with_more_wear)
    shutil.rmtree(CheckpointStore().folder)
    assert not verified(status=1)["ok"]


def test_honest_files_pass_whatever_the_spans_and_wherever_the_checkpoints_fall(
    cli, export, elastic, public_key, tmp_path
):
    random, parties = Random(0), ["north", "@public", *(f"party {number}" for number in range(9))]
    start = datetime.fromisoformat(f"{MIDDLE}+10:00")

    def scattered():
        begins = start + timedelta(days=random.randrange(-300, 300), microseconds=random.randrange(2))
        interval = Interval(begins, ALWAYS.end) if random.random() < 0.02 else Interval.of(begins, 5)
        return Fact(reading(0).event, interval, start, random.choice(parties))

    def grow_to(size):
        facts = [scattered() for _ in range(size - elastic.head()[0])]
        elastic.append([Batch(f"up to {size}", "example-nem", facts)])
        cli("audit", "checkpoint")
        return facts

    power = 2 ** elastic.head()[0].bit_length()
    added = [fact for more in (-1, 0, 1, 2, 63, 64, 128, 200, 511, power) for fact in grow_to(power + more)]
    held = shutil.copytree(CheckpointStore().folder, tmp_path / "held")
    copies = [json.loads(file.read_text()) for file in held.glob(f"ledgers/{elastic.name}/*")]
    cli("audit", "key", "--rotate")
    added += grow_to(2 * power + 70)
    first_added = elastic.head()[0] - len(added) + 1
    for day in (-200, -1, 7, 299):
        period = Interval.of(start + timedelta(days=day), 24 * 60)
        file = export("--from", period.start.isoformat(), "--to", period.end.isoformat())
        checked = cli("audit", "verify", file, "--key", public_key, "--checkpoints", held, "--json").json
        assert checked["checkpoints"] == len(copies)
        shown = independent_checker.check(file.read_bytes(), public_key.read_bytes(), copies)
        assert {line["position"] for line in shown} >= {
            position
            for position, fact in enumerate(added, first_added)
            if fact.party in parties[:2] and fact.interval.overlaps(period)
        }

    # A later copy, in a folder that lacks the handover of its key.
    grow_to(2 * power + 71)
    own = CheckpointStore().of_ledger(elastic.name)[-2]
    (tmp_path / "own.json").write_text(own.model_dump_json())
    cli("audit", "key", "--rotate")
    cli("audit", "prove", tmp_path / "own.json", held / f"ledgers/{elastic.name}/{own.position + 1:012}.json")
    checked = cli("audit", "verify", file, "--key", public_key, "--checkpoints", held, "--json").json
    assert checked["later_checkpoints"] == 1
