"""Short ways to write made-up files, and to read any file as the product does."""

import io
import zipfile
from datetime import datetime
from zoneinfo import ZoneInfo

from domain.assets.homes import Homes
from domain.assets.membership import Membership
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.summary import summarise
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile

AMSTERDAM = ZoneInfo("Europe/Amsterdam")
HOMES = {
    "north": Homes.build(["n1", "n2"], profile=["p1", "p2"]),
    "south": Homes.build(["s1", "NMI0000001"], profile=["p2", ""]),
}


def at(text):
    return datetime.fromisoformat(text)


def source(content, name="file.csv"):
    return SourceFile(name, content.encode() if isinstance(content, str) else content)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def facts(content, zone="NL", window=None, **options):
    return to_facts(
        read_data(source(content), DataOptions(**options), AMSTERDAM), zone, Membership.undated(HOMES), window
    )


def series(content, **options):
    return summarise(read_data(source(content), DataOptions(**options), None))["series"]


def points(published, name, subject=""):
    """{start in UTC: (minutes, value)}, with later publications replacing earlier ones."""
    found = {}
    for fact in published:
        event = fact.event
        if name in event.names and subject in event.subjects:
            values = event.values[event.names.index(name), list(event.subjects).index(subject)]
            for step, value in zip(fact.interval.steps(event.step_minutes), values, strict=True):
                if value == value:
                    found[f"{step.start:%m-%d %H:%M}"] = (event.step_minutes, round(float(value), 9))
    return found


def entsoe_document(kind, *time_series):
    area = "<area_Domain.mRID>10YNL----------L</area_Domain.mRID>" if kind == "A85" else ""
    root = "Balancing" if kind == "A85" else "Publication"
    body = "\n".join(time_series)
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}_MarketDocument xmlns="urn:made-up">\n'
        f"<type>{kind}</type>{area}\n{body}\n</{root}_MarketDocument>"
    )


def imbalance_document(status, *time_series):
    return entsoe_document("A85", f"<docStatus><value>{status}</value></docStatus>", *time_series)


def entsoe_series(
    start, end, prices, minutes=60, curve="A03", area="10YNL----------L", extra="", category=None
):
    if category is None:
        amounts = {at: f"<price.amount>{price}</price.amount>" for at, price in prices.items()}
    else:
        side = f"<imbalance_Price.category>{category}</imbalance_Price.category>"
        amounts = {
            at: f"<imbalance_Price.amount>{price}</imbalance_Price.amount>{side}"
            for at, price in prices.items()
        }
    listed = "\n".join(f"<Point><position>{at}</position>{amount}</Point>" for at, amount in amounts.items())
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID><currency_Unit.name>EUR</currency_Unit.name>{extra}"
        f"<curveType>{curve}</curveType><Period><timeInterval><start>{start}</start><end>{end}</end>"
        f"</timeInterval><resolution>PT{minutes}M</resolution>\n{listed}</Period></TimeSeries>"
    )


def acknowledgement(reason):
    return (
        '<?xml version="1.0"?><Acknowledgement_MarketDocument xmlns="urn:made-up">'
        f"<Reason><code>999</code><text>{reason}</text></Reason></Acknowledgement_MarketDocument>"
    )
