"""The pages that the console's live view leads to."""

from collections import defaultdict
from dataclasses import replace
from datetime import date, timedelta
from itertools import islice
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import HTMLResponse

from domain.accounting.entries import Book
from domain.accounting.events import EntriesPosted
from domain.core.errors import InputError
from domain.core.intervals import ALWAYS, EPOCH, Interval
from domain.markets.nem.events import BidCleared
from domain.markets.nem.settings import INTERVAL_MINUTES
from ops.api.access import Access, AsBookReader, open_to
from ops.api.browsers import AnyVisitor
from ops.api.fields import Day, Position, period_of
from ops.console.backtests import ListedBacktest, backtest_ledgers, list_backtest
from ops.console.bid_charts import bid_charts
from ops.console.feeder_map import map_feeder
from ops.console.health import feed_ages
from ops.console.homes import HomeFinder, home_bills, home_charts
from ops.console.plots import draw_zoomable
from ops.console.rendering import BACKTEST_READERS, FEEDER_READERS, links_of, render_page, surround
from ops.console.status import missed_bid, period_entries
from ops.reports.contents import statement_tables
from ops.reports.pages import render_explanation, render_report, render_runs
from persistence.server.tokens import Role
from pipelines.live.missed_gates import unrecorded_misses
from pipelines.markets.nem.network.grid import visible_feeders
from pipelines.portfolio.times import parse_time
from pipelines.queries.history import LISTED_AS_RUNS, Selection, find_events, latest_runs
from pipelines.queries.outcomes import bids_before, one_per_gate, with_outcomes
from pipelines.queries.tables import market_order

router = APIRouter(prefix="/pages/{portfolio}", tags=["pages"], default_response_class=HTMLResponse)

BIDS_PER_PAGE = HOMES_PER_PAGE = 100
_DEFAULT_DAYS, _MOST_STATEMENT_DAYS = 2, 92
_MOST_BACKTESTS_LISTED, _MOST_BACKTESTS_COMPARED = 40, 6
Text = Annotated[str, Query(max_length=200, pattern=r"^[^\x00-\x1f]*$")]


@router.get("/report")
def report(
    access: AsBookReader,
    visitor: AnyVisitor,
    start: Annotated[Day | None, Query(alias="from")] = None,
    end: Annotated[Day | None, Query(alias="to", description="Not included.")] = None,
    book: Book | None = None,
) -> str:
    """Show the portfolio's report, by default of the last two market days that were run."""
    portfolio, ledger = access.portfolio(), access.service.ledger
    if not latest_runs(ledger, access.selection(), 1):
        raise HTTPException(404, "this portfolio has had no run yet")
    period = access.selection().view(ledger).interval
    last = Interval.local_day(end, portfolio.timezone).start if end else period.end
    first_day = start or portfolio.local(last - timedelta(seconds=1)).date() - timedelta(
        days=_DEFAULT_DAYS - 1
    )
    first = max(Interval.local_day(first_day, portfolio.timezone).start, period.start)
    return render_report(
        [ledger],
        replace(access.selection(period_of(first, last)), book=book),
        links=links_of(portfolio.name),
        surround=surround(visitor, portfolio, "report"),
    )


@router.get("/runs")
def runs(access: AsBookReader, visitor: AnyVisitor, before: Position | None = None) -> str:
    """Show the portfolio's runs, newest first."""
    around = surround(visitor, access.portfolio(), "runs")
    return render_runs(
        access.service.ledger, access.selection(), links_of(access.portfolio_name), before, around
    )


@router.get("/events/{position}")
def explanation(access: AsBookReader, visitor: AnyVisitor, position: Position) -> str:
    """What the runs around an event knew, and what they decided."""
    ledger, selection = access.service.ledger, access.selection()
    if next(find_events(ledger, selection, positions=[position]), None) is None:
        raise HTTPException(404, "there is no such event")
    around = surround(visitor, access.portfolio())
    return render_explanation(ledger, selection, position, links_of(access.portfolio_name), around)


@router.get("/bids")
def bids(access: AsBookReader, visitor: AnyVisitor, before: Position | None = None) -> str:
    """Show the bids with their outcomes, and the gates that were missed, latest first."""
    ledger = access.service.ledger
    view = access.selection(ALWAYS).view(ledger)
    recorded, older = bids_before(ledger, view, BIDS_PER_PAGE, before)
    missed = [] if before else unrecorded_misses(ledger, view.portfolio, access.service.now())
    listed = one_per_gate([*map(missed_bid, missed[-BIDS_PER_PAGE:]), *recorded])
    return render_page(
        "bids.html", visitor, view.portfolio, "bids", bids=listed, older=older, unrecorded=len(missed)
    )


@router.get("/bids/{position}")
def bid(access: AsBookReader, visitor: AnyVisitor, position: Position) -> str:
    """Show one run's bid and what became of it, with its curve before and after the network shaped it."""
    ledger = access.service.ledger
    record = next(find_events(ledger, access.selection(), types=LISTED_AS_RUNS, positions=[position]), None)
    if record is None:
        raise HTTPException(404, "there is no such bid")
    view = access.selection(record.fact.interval).view(ledger)
    [found] = with_outcomes(ledger, view, [record])
    own = list(find_events(ledger, access.selection(), run=record.row.run)) if found.submissions else []
    return render_page(
        "bid.html",
        visitor,
        view.portfolio,
        "bids",
        bid=found,
        descriptions={row.position: fact.event.describe() for row, fact in own},
        charts=list(bid_charts(view, [fact for _, fact in own])) if own else [],
    )


@router.get("/feeder")
def feeder(
    access: Annotated[Access, open_to(*FEEDER_READERS)],
    visitor: AnyVisitor,
    feeder: Annotated[str | None, Query(description="By default the first.")] = None,
    at: Annotated[str | None, Query(description="By default the last interval that cleared.")] = None,
    basis: Literal["cleared", "actual", "raw"] = "cleared",
    case: Literal["energy", "raise", "lower"] = "energy",
) -> str:
    """Show a feeder with the voltage at each bus. A network operator sees it only as cleared."""
    portfolio, only_cleared = access.portfolio(), access.token.role is Role.NETWORK_OPERATOR
    if only_cleared and basis != "cleared":
        raise HTTPException(403, "a network operator sees the feeder only as cleared")
    last = access.known().last_ending_by(BidCleared, ALWAYS.end)
    moment = parse_time(at, portfolio.timezone, "at") if at else last.start if last else access.service.now()
    interval = Interval.of(moment - (moment - EPOCH) % timedelta(minutes=INTERVAL_MINUTES), INTERVAL_MINUTES)
    view = access.selection(interval).view(access.service.ledger)
    feeders = visible_feeders(view)
    if (name := next(iter(feeders), None) if feeder is None else feeder) not in feeders:
        raise HTTPException(404, f"this portfolio has no {'such ' * bool(feeders)}feeder")
    return render_page(
        "feeder.html",
        visitor,
        portfolio,
        "feeder",
        map=map_feeder(view, feeders[name], basis, case),
        names=list(feeders),
        interval=interval,
        basis=basis,
        case=case,
        only_cleared=only_cleared,
    )


@router.get("/homes")
def homes(
    access: AsBookReader,
    visitor: AnyVisitor,
    home: Text = "",
    day: Day | None = None,
    bill: Annotated[
        Literal["day", "month"] | None,
        Query(description="Add its bill, for the day or its month up to then."),
    ] = None,
) -> str:
    """Show one home's day, and list the homes whose names hold the text `home`."""
    ledger, now, portfolio = access.service.ledger, access.service.now(), access.portfolio()
    day = day or _last_day_settled(access)
    view = access.selection(Interval.local_day(day, portfolio.timezone)).view(ledger)
    finder = HomeFinder(view, access.homes(), feed_ages(ledger, view, now), now)
    named = finder.named(home)
    listed, count = finder.matching("" if named else home.strip(), HOMES_PER_PAGE)
    shown = named or next(iter(listed), None)
    drawings = [
        draw_zoomable(chart, portfolio.timezone) for chart in (home_charts(view, shown) if shown else ())
    ]
    first = Interval.local_day(day.replace(day=1) if bill == "month" else day, portfolio.timezone)
    billed = Interval(first.start, view.interval.end)
    return render_page(
        "homes.html",
        visitor,
        portfolio,
        "homes",
        home=shown,
        drawings=list(filter(None, drawings)),
        bills=home_bills(access.selection(billed).view(ledger), shown) if bill and shown else None,
        billed=billed,
        listed=listed,
        count=count,
        asked=home,
        day=day,
    )


@router.get("/statement")
def statement(
    access: AsBookReader, visitor: AnyVisitor, first: Day | None = None, last: Day | None = None
) -> str:
    """Show each party's statement from one market day to another, by default of the last that has money."""
    portfolio = access.portfolio()
    last = last or first or _last_day_settled(access)
    first = first or last
    if not 0 <= (last - first).days < _MOST_STATEMENT_DAYS:
        raise InputError(
            f"the last day must not be before the first, and a statement covers up to {_MOST_STATEMENT_DAYS} days"
        )
    period = Interval(
        Interval.local_day(first, portfolio.timezone).start, Interval.local_day(last, portfolio.timezone).end
    )
    view = access.selection(period).view(access.service.ledger)
    entries = period_entries(view)
    books = {
        book: statement_tables(own, view)
        for book in (Book.REAL, Book.PAPER)
        if (own := [each for each in entries if each.book is book])
    }
    return render_page(
        "statement.html", visitor, portfolio, "statement", books=books, period=period, first=first, last=last
    )


@router.get("/backtests")
def backtests(
    access: Annotated[Access, open_to(*BACKTEST_READERS)],
    visitor: AnyVisitor,
    ledger: Annotated[
        list[str] | None, Query(max_length=_MOST_BACKTESTS_COMPARED, description="Those to compare in full.")
    ] = None,
) -> str:
    """Show the portfolio's backtests side by side."""
    portfolio, held = access.portfolio(), backtest_ledgers(access.service.engine, access.portfolio_name)
    if ledger:
        chosen = [each for each in held if each.name in ledger]
        if len(chosen) < len(set(ledger)):
            raise HTTPException(404, "this portfolio has no such backtest")
        around = surround(visitor, portfolio, "backtests")
        del around["portfolio"]  # The report's is that of its first backtest.
        return render_report(chosen[::-1], Selection(), surround=around)
    by_period = defaultdict[Interval, list[ListedBacktest]](list)
    for each in map(list_backtest, islice(held, _MOST_BACKTESTS_LISTED)):
        by_period[each.period].insert(0, each)
    return render_page(
        "backtests.html",
        visitor,
        portfolio,
        "backtests",
        by_period=by_period,
        most=_MOST_BACKTESTS_COMPARED,
        markets=lambda listed: sorted(
            {name for each in listed for name in each.result.by_market}, key=market_order
        ),
    )


def _last_day_settled(access: Access) -> date:
    """Today, if nothing has been."""
    last = access.known().last_ending_by(EntriesPosted, ALWAYS.end)
    return access.portfolio().local(last.start if last else access.service.now()).date()
