"""Checks on a running portfolio. Each returns what is wrong, and nothing when all is well."""

from collections import defaultdict
from datetime import timedelta
from decimal import Decimal

from domain.input_events import AggregatorsListed, SeriesPublished
from domain.intervals import Interval
from domain.known import Known
from domain.trading.events import SubmissionAbandoned, SubmissionRejected, SubmissionWithheld
from persistence.balances import current_balances
from persistence.sources import Snapshot
from pipelines.feeds.live.settings import LiveFeed
from pipelines.halting import current_halt
from pipelines.runs.deciding import strategy_of
from pipelines.runs.model import View
from pipelines.unattended.desk import Desk, operations_of

_STALE_FEED_MINUTES = 90
_SURVEYED = timedelta(minutes=30)

_OF_TYPE = "ledger_id = %(ledger)s AND portfolio = %(portfolio)s AND type = %(type)s"
# One index probe for each stream, where GROUP BY would read every publication there has ever been.
_FEED_ENDS = f"""
WITH RECURSIVE streams(feed, owner) AS (
    (SELECT topic, party FROM events WHERE {_OF_TYPE} ORDER BY topic, party LIMIT 1)
    UNION ALL
    SELECT later.* FROM streams, LATERAL (
        SELECT topic, party FROM events WHERE {_OF_TYPE} AND (topic, party) > (feed, owner)
        ORDER BY topic, party LIMIT 1
    ) later
)
SELECT feed, owner, (SELECT max(interval_end) FROM events WHERE {_OF_TYPE} AND topic = feed AND party = owner)
FROM streams
"""


def stale_inputs(desk: Desk) -> list[str]:
    file = desk.file()
    ends = desk.ledger.query(_FEED_ENDS, portfolio=file.portfolio.name, type=SeriesPublished.__name__)
    if not ends and (file.data or file.settings(LiveFeed)):
        return ["no feed has published anything"]
    problems = []
    for feed, party, end in ends:
        age_minutes = (desk.now() - end).total_seconds() / 60
        if age_minutes > operations_of(file).stale_feed_minutes.get(feed, _STALE_FEED_MINUTES):
            whose = "" if party.startswith("@") else f" of {party}"
            problems.append(f"feed {feed}{whose} ends {age_minutes:,.0f} minutes ago")
    return problems


def insecure_bids(desk: Desk) -> list[str]:
    """Recent bids that broke a limit of the grid or a pre-trade limit, or that the market did not take."""
    portfolio, now = desk.runner().portfolio, desk.now()
    known = Known(Snapshot(desk.ledger, portfolio.name))
    period = Interval(now - _SURVEYED, now + _SURVEYED)
    view = View(portfolio, period, known, known.require(AggregatorsListed).aggregators)
    problems = [problem for survey in strategy_of(portfolio).insecurities for problem in survey(view)]
    withheld = () if current_halt(desk.ledger, portfolio.name) else (SubmissionWithheld,)
    for event_type in (*withheld, SubmissionRejected, SubmissionAbandoned):
        problems += [f"{fact.party}: {fact.event.describe()}" for fact in known.between(event_type, period)]
    return problems


def unbalanced_books(desk: Desk) -> list[str]:
    """The trial balance: in each market, an aggregator's accounts sum to zero."""
    name, totals = desk.file().portfolio.name, defaultdict[tuple[str, str], Decimal](Decimal)
    for key, amount in current_balances(desk.ledger).items():
        if key.portfolio == name:
            totals[key.party, key.market] += amount
    return [
        f"the {market} accounts of {party} sum to {total}"
        for (party, market), total in totals.items()
        if total
    ]
