"""Works through a day's runs in forked runners, which are killed at seeded points.

Run as a process of its own: python -m tests.pipelines.live.faults PORTFOLIO SEED KILLS.
A point is counted in round trips to the database, so that it falls inside the work however fast the machine is.
What each runner was told is committed, and where each died, goes into journal.jsonl beside the portfolio.
"""

import json
import os
import random
import signal
import sys
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

import psutil
import psycopg
from sqlalchemy.exc import DBAPIError

from domain.core.errors import Failure
from persistence.files import home_directory
from persistence.ledger.ledger import Ledger
from persistence.server.database import connect, open_database
from persistence.server.embedded import EmbeddedServer
from pipelines.gateways.file_drop import FileDrop
from pipelines.live.runner import LiveRunner
from pipelines.live.sending import Sender
from pipelines.portfolio.file import load_portfolio
from pipelines.portfolio.ingestion import ingest
from pipelines.portfolio.inputs import PortfolioInputs
from tests.ops.portfolios import FIVE_MINUTES, MIDNIGHT

# Functions on the stack, and about how many round trips one interval makes within them.
PLACES = {"do": 500, "decide": 300, "send": 100, "append": 40, "append commit": 4}
TASKS_PER_RUNNER = 3
ROUNDS_BETWEEN_CRASHES = 10


@dataclass(frozen=True)
class Fault:
    place: str
    round_trip: int
    after: bool  # the round trip, which may be a COMMIT
    action: str = "kill"


class SendingPaperBids(Sender):
    """Bids really leave, as files, while the simulator clears them."""

    def _was_paper(self, row):
        return False


class Day:
    """Task n is interval n's rolling run. After every third, a meter reading is revised and the day settled."""

    def __init__(self, path):
        self.folder, self.inputs = path.parent, PortfolioInputs(load_portfolio(path))

    def do(self, ledger, task):
        runner, start = LiveRunner.of(ledger, self.inputs.file), MIDNIGHT + task * FIVE_MINUTES
        drop = FileDrop(self.folder / ledger.name, await_receipt=False)
        runner.sender = SendingPaperBids(
            ledger, runner.portfolio, drop, {"north": "N1", "south": "S1"}, lambda: start - FIVE_MINUTES
        )
        runner.run(runner.job("rolling", start))
        if task % 3 == 2:
            ingest(ledger, self.inputs, self.inputs.named(self.folder / f"meter-{task}.csv"))
            runner.run(runner.job("settlement", MIDNIGHT))

    def note(self, **entry):
        with (self.folder / "journal.jsonl").open("a") as journal:
            journal.write(json.dumps(entry) + "\n")

    def noted(self, key):
        return [
            entry[key] for entry in map(json.loads, (self.folder / "journal.jsonl").open()) if key in entry
        ]

    def next_task(self):
        return max(self.noted("done")) + 1


def on_the_stack():
    frame, names = sys._getframe(), set()
    while frame:
        names.add(frame.f_code.co_name)
        frame = frame.f_back
    return names


def crash_database():
    """SIGQUIT is PostgreSQL's immediate stop, from which it must recover by its log."""
    postmaster = psutil.Process(int((home_directory() / "postgres/postmaster.pid").read_text().split()[0]))
    postmaster.send_signal(signal.SIGQUIT)
    while (home_directory() / "postgres/postmaster.pid").exists():
        time.sleep(0.01)


def arm(day, fault):
    wait, count = psycopg.Connection.wait, 0

    def strike():
        day.note(**{fault.action: sorted(on_the_stack() & {*PLACES, "commit"}), "after": fault.after})
        if fault.action == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        crash_database()
        EmbeddedServer().start()

    def counted(*arguments, **options):
        nonlocal count
        is_due = on_the_stack().issuperset(fault.place.split()) and (count := count + 1) == fault.round_trip
        if is_due and not fault.after:
            strike()
        result = wait(*arguments, **options)
        if is_due and fault.after:
            strike()
        return result

    psycopg.Connection.wait = counted


class Witnessed(Ledger):
    def append(self, batches):
        receipts = super().append(batches)
        for batch, receipt in zip(batches, receipts, strict=True):
            types = [type(fact.event).__name__ for fact in batch.facts]
            self.day.note(acknowledged=[receipt.run, receipt.first_position, types])
        return receipts


def runner_process(day, url, tasks, fault):
    if pid := os.fork():
        return pid
    try:
        ledger = Witnessed.open(connect(url))
        ledger.day = day
        if fault:
            arm(day, fault)
        for task in tasks:
            day.do(ledger, task)
            day.note(done=task)
    except BaseException as error:
        lost_database = isinstance(error, psycopg.OperationalError | DBAPIError | Failure)
        if not (lost_database and fault and fault.action == "crash"):
            day.note(unexpected=traceback.format_exc())
    finally:
        os._exit(0)


def draw_fault(chance):
    place = chance.choice(list(PLACES))
    return Fault(place, chance.randint(1, PLACES[place]), chance.random() < 0.5)


def draw_round(chance, number):
    if number % ROUNDS_BETWEEN_CRASHES == 0:
        return [Fault("append", chance.randint(1, 20), chance.random() < 0.5, "crash")]
    return [draw_fault(chance) for _ in range(chance.choice([1, 2, 3]))]


def main(path, seed, kills):
    day, chance, url = Day(path), random.Random(seed), EmbeddedServer().start()
    engine = open_database(url)
    live, undisturbed = Ledger.open(engine), Ledger.open(engine, "undisturbed", create=True)
    for ledger in (live, undisturbed):
        ingest(ledger, day.inputs, day.inputs.listed())
    for task in range(3):  # loads everything, so that a fork starts work at once
        day.do(undisturbed, task)
    engine.dispose()
    day.note(done=-1)

    def play(faults):
        first = day.next_task()
        for pid in [
            runner_process(day, url, range(first, first + TASKS_PER_RUNNER), fault) for fault in faults
        ]:
            day.note(ended=os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), together=len(faults))

    rounds = 0
    while day.noted("ended").count(-signal.SIGKILL) < kills and not day.noted("unexpected"):
        play(draw_round(chance, rounds := rounds + 1))
    play([None, None])
    for task in range(3, day.next_task()):
        day.do(undisturbed, task)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
