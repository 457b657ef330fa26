import re
from datetime import timedelta

import numpy as np

from domain.core.event_index import EventIndex
from domain.core.events import OPERATOR, PUBLIC, Fact
from domain.core.input_events import SeriesPublished
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.core.run_events import RunFailed
from persistence.ledger.filters import EventFilter
from persistence.ledger.ledger import Ledger
from persistence.ledger.sources import Snapshot
from persistence.signing.verification import verify_ledger
from tests.persistence.ledger.samples import NOON, batch, reading, sale


def test_queries_and_the_memory_index_both_agree_with_a_plain_search(live):
    random = np.random.default_rng(0)
    parties = [PUBLIC, OPERATOR, "north", "south"]
    facts = [
        reading(int(n), int(size), str(party), int(delay))
        for n, size, party, delay in zip(
            random.integers(0, 40, 150),
            random.integers(1, 12, 150),
            random.choice(parties, 150),
            random.integers(-90, 90, 150),
            strict=True,
        )
    ]
    live.append([batch("all", *facts)])
    for _ in range(60):
        as_of, start = (NOON + timedelta(minutes=int(n)) for n in random.integers(-60, 260, 2))
        window, reader = Interval.of(start, 20), str(random.choice(parties))
        visible = [
            (position, fact)
            for position, fact in enumerate(facts, start=1)
            if fact.known_at <= as_of and (reader in (OPERATOR, fact.party) or fact.party == PUBLIC)
        ]
        overlapping = {
            p for p, fact in visible if fact.interval.start < window.end and fact.interval.end > start
        }
        last = sorted(visible, key=lambda pair: (pair[1].interval.end, pair[1].known_at))[-1:]
        for source in (Snapshot(live, "fleet"), EventIndex.of(facts)):
            between, latest = Known(source, as_of, reader), Known(source, as_of, reader)
            between.between(SeriesPublished, window, topic="weather")
            latest.latest(SeriesPublished, topic="weather")
            assert between.positions_read == overlapping
            assert latest.positions_read == {position for position, _ in last}


def test_a_snapshot_does_not_see_later_appends(live):
    live.append([batch("a", reading(0))])
    known = Known(Snapshot(live, "fleet"))
    live.append([batch("b", reading(1))])
    assert known.latest(SeriesPublished, topic="weather").interval.start == NOON


def test_an_old_schema_version_is_upcast_on_reading_and_not_rewritten(database, live, monkeypatch):
    live.append([batch("a", Fact(RunFailed(kind="rolling", cause="late"), reading(0).interval, NOON))])
    monkeypatch.setattr(RunFailed, "schema_version", 2)
    monkeypatch.setattr(
        RunFailed, "upcast", lambda version, payload: payload | {"cause": f"late, said v{version}"}
    )
    assert Ledger.open(database).load([1])[0].event.cause == "late, said v1"
    assert verify_ledger(live).ok


def test_a_ledger_that_the_statistics_do_not_know_is_still_read_by_index(live, monkeypatch):
    new = Ledger.open(live.engine, "a backtest", create=True)
    for ledger in (live, new):
        with live.engine.begin() as connection:
            connection.exec_driver_sql("ANALYZE events")
        ledger.append([batch(f"run-{n}", reading(n), sale(n)) for n in range(1500)])
    passed_over, query = [], Ledger.query

    def explained(ledger, sql, **values):
        plan = "\n".join(line for (line,) in query(ledger, f"EXPLAIN ANALYZE {sql}", **values))
        passed_over.extend(map(int, re.findall(r"(?:Removed by Filter: |actual .*rows=)(\d+)", plan)))
        return query(ledger, sql, **values)

    monkeypatch.setattr(Ledger, "query", explained)
    interval = reading(700).interval
    for source in (Snapshot(new, "fleet"), Snapshot.for_run(new, "fleet", interval)):
        assert Known(source).covering(SeriesPublished, interval, topic="weather").interval == interval
    assert len(list(new.rows(EventFilter(overlapping=interval)))) == 2
    assert max(passed_over) < 20
