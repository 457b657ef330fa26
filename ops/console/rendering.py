"""The console's templates, the frame around each page, and the scripts that it loads."""

import gzip
from dataclasses import dataclass
from functools import cache, partial
from hashlib import sha256
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

from jinja2 import ChoiceLoader, Environment, PackageLoader

from domain.core.events import OPERATOR
from domain.core.portfolio import Portfolio
from domain.grid.settings import FeederSettings
from ops.console.health import age_text
from ops.console.plots import draw_zoomable
from ops.reports import wording
from ops.reports.pages import Links, portfolio_values, template_environment
from persistence.server.tokens import Role, Token

# Each is the package that holds it, and its place there.
SCRIPTS = {
    "plotly.js": ("plotly", "package_data/plotly.min.js"),
    "console.js": ("ops.console", "static/console.js"),
}

BOOK_READERS = (Role.OPERATOR, Role.AGGREGATOR, Role.AUDITOR)
# Voltages follow from every aggregator's power, and a backtest holds every aggregator's books.
FEEDER_READERS = (Role.OPERATOR, Role.NETWORK_OPERATOR, Role.AUDITOR)
BACKTEST_READERS = (Role.OPERATOR, Role.AUDITOR)
_PAGES = {
    "": ("Overview", BOOK_READERS),
    "bids": ("Bids", BOOK_READERS),
    "feeder": ("Feeder", FEEDER_READERS),
    "homes": ("Homes", BOOK_READERS),
    "statement": ("Statement", BOOK_READERS),
    "report": ("Report", BOOK_READERS),
    "runs": ("Runs", BOOK_READERS),
    "backtests": ("Backtests", BACKTEST_READERS),
}


class Script(NamedTuple):
    """A script, ready to be sent."""

    plain: bytes
    compressed: bytes
    version: str


@dataclass(frozen=True)
class Visitor:
    """Who is looking at a page."""

    token: Token | None = None
    form_key: str = ""  # of the session; empty for one who has not logged in

    @property
    def reader(self) -> str:
        """The party as whom the ledger is read."""
        return (self.token and self.token.aggregator) or OPERATOR

    @property
    def may_halt(self) -> bool:
        """Whether the forms that halt and resume would be accepted."""
        return bool(self.form_key and self.token and self.token.role is Role.OPERATOR)

    def pages(self, portfolio: Portfolio) -> dict[str, str]:
        """The title of each of a portfolio's pages that the role may open, by the end of its address."""
        return {
            page: title
            for page, (title, roles) in _PAGES.items()
            if self.token and self.token.role in roles and (page != "feeder" or portfolio.has(FeederSettings))
        }


def address(portfolio_name: str, page: str = "", **query: Any) -> str:
    """Where a portfolio's page is. Parameters that are None are left out."""
    given = urlencode({name: value for name, value in query.items() if value is not None})
    return f"/pages/{quote(portfolio_name, safe='')}/{page}".removesuffix("/") + (
        f"?{given}" if given else ""
    )


def links_of(portfolio_name: str) -> Links:
    """Where the pages of a report lead."""
    own = partial(address, portfolio_name)
    return Links(
        explain=lambda position: own(f"events/{position}"),
        runs_before=lambda position: own("runs", before=position),
    )


def surround(visitor: Visitor, portfolio: Portfolio | None = None, page: str | None = None) -> dict[str, Any]:
    """The values that put a template inside the console, with `page` marked in its menu."""
    values = {"layout": _environment().get_template("console.html"), "visitor": visitor, "page": page}
    values |= {"address": address, "script_address": _script_address, "portfolio": portfolio}
    if portfolio is None:
        return values
    own = {
        "draw": partial(draw_zoomable, timezone=portfolio.timezone),
        "at": partial(address, portfolio.name),
    }
    return values | portfolio_values(portfolio, visitor.reader) | own


def render_page(
    template: str,
    visitor: Visitor,
    portfolio: Portfolio | None = None,
    page: str | None = None,
    **values: Any,
) -> str:
    """One of the console's own templates as HTML."""
    return _environment().get_template(template).render(surround(visitor, portfolio, page) | values)


@cache
def script(name: str) -> Script:
    """One of the `SCRIPTS`, from the installed package."""
    package, path = SCRIPTS[name]
    plain = files(package).joinpath(path).read_bytes()
    return Script(plain, gzip.compress(plain, 3), sha256(plain).hexdigest()[:12])


def _script_address(name: str) -> str:
    return f"/static/{name}?version={script(name).version}"


@cache
def _environment() -> Environment:
    environment = template_environment().overlay(
        loader=ChoiceLoader([PackageLoader("ops.console"), PackageLoader("ops.reports")])
    )
    environment.globals = environment.globals | {"age": age_text, "duration": wording.duration_text}
    return environment
