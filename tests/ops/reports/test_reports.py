import re
from html.parser import HTMLParser

import numpy as np
import pytest

from domain.core.errors import InputError
from ops.reports import pages
from ops.reports.pages import Links, render_explanation, render_report, render_runs
from persistence.ledger.filters import EventFilter
from pipelines.markets.nem.reporting import rolling_charts
from pipelines.queries.history import Selection
from tests.recorded_examples import AWKWARD, END, START

LINKS = Links("/explain/{}".format, "/runs?before={}".format)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []


@pytest.fixture
def database(recorded_database):
    return recorded_database


def test_a_backtests_report_is_whole_and_self_contained(cli, recorded, tmp_path):
    strategies = ("--strategy", "inelastic", "--strategy", "elastic")
    arguments = ("backtest", recorded.folder / "portfolio.toml", "--from", START, "--to", END, *strategies)
    results = cli(*arguments, "--report", tmp_path / "r.html", "--json").json["results"]
    html = (tmp_path / "r.html").read_text(encoding="utf-8")
    page = Page(html)

    for part in (
        "By market",
        "against its forecast",
        "Energy bid",
        "trapeziums",
        "Battery state",
        "Voltage range",
        "Line loading",
        "Statement",
        "fallbacks",
    ):
        assert part in page.text
    for result in results:
        assert f"{result['benefit']:,.2f}".replace("-", "−") in page.texts
    assert f"{AWKWARD}, paper money" in page.texts
    assert not page.tags & {"script", "img", "iframe"}
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    assert "url(" not in html
    assert "folder does not exist" in cli(*arguments, "--report", tmp_path / "no" / "r.html", status=2).err


@pytest.mark.parametrize("strategy", ["flex", "auction"])
def test_other_markets_have_reports(cli, recorded, tmp_path, strategy):
    cli("report", tmp_path / "r.html", "--ledger", recorded.ledger(strategy))
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert f"{recorded.outcomes[strategy].benefit:,.2f}".replace("-", "−") in page.texts
    assert "svg" in page.tags
    assert "{'" not in page.text


def test_an_operating_days_report_shows_its_fallbacks(cli, recorded, tmp_path):
    cli("run", "rolling", recorded.folder / "portfolio.toml", "--at", "2025-01-25T12:00")
    cli("report", tmp_path / "r.html", "--day", "2025-01-25")
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    assert "Operation · 25 Jan 2025 (UTC+10)" in text
    assert re.search(r"rolling fallback the newest prices are [\d,]+ minutes old", text)
    cli("report", tmp_path / "r.html", "--day", "2025-01-24")
    assert "No run was made" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_list_of_runs_leads_to_every_explanation(elastic, monkeypatch):
    monkeypatch.setattr(pages, "RUNS_PER_PAGE", 10)
    newest = Page(render_runs(elastic, Selection(), LINKS)).addresses
    oldest = Page(
        render_runs(elastic, Selection(), LINKS, int(newest[-1].removeprefix("/runs?before=")))
    ).addresses
    listed = [int(address[9:]) for address in newest + oldest if address.startswith("/explain/")]
    assert listed[::-1] == [row.position for row in elastic.rows(EventFilter(types=["RunCompleted"]))]
    page = Page(render_explanation(elastic, Selection(), listed[0], LINKS))
    assert AWKWARD in page.texts
    assert "script" not in page.tags


def test_an_aggregators_pages_show_nothing_of_another(elastic, recorded):
    north = Selection(reader="north")
    theirs = [row.position for row in elastic.rows() if row.envelope.party not in ("north", "@public")]
    report = Page(render_report([elastic], north, links=LINKS))
    explanation = Page(render_explanation(elastic, north, elastic.head()[0], LINKS))
    assert f"{recorded.outcomes['elastic'].by_aggregator['north']:,.2f}".replace("-", "−") in report.texts
    for page in (report, explanation):
        assert "alert" not in page.text, "it is part of the other aggregator's name"
        assert not {f"/explain/{position}" for position in theirs} & set(page.addresses)
    with pytest.raises(InputError, match="no event"):
        render_explanation(elastic, north, theirs[-1], LINKS)


def test_the_cleared_point_lies_within_the_drawn_bid(elastic):
    charts = {chart.title.split(" at ")[0]: chart for chart in rolling_charts(Selection().view(elastic))}
    submitted, cleared, raw = charts["Energy bid"].traces
    assert submitted.x[0] - 1e-6 <= cleared.x[0] <= submitted.x[-1] + 1e-6
    assert (np.diff(submitted.y) >= 0).all()
    assert raw.x[-1] >= submitted.x[-1]
    raises, lowers, raised, lowered = charts["FCAS trapeziums"].traces
    assert raised.y[0] <= min(raises.y[1], raises.x[-1] - raised.x[0]) + 1e-6
    assert lowered.y[0] <= min(lowers.y[1], lowered.x[0] - lowers.x[0]) + 1e-6
    assert raised.y[0] + lowered.y[0] > 0
