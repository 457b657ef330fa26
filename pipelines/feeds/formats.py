"""The formats of data files, recognised by content. The first that fits reads the file.

A reader is imported when first needed. It is called as `read(table, options, timezone)`, or with a SourceFile
in place of the Table, and returns an iterable of Readings, Documents and Notes. `timezone` is for times that
have no offset: the file's own setting, else the market's, else None.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    name: str
    pattern: str  # searched for in the start of the file's text
    reader: str


class TableFormat(NamedTuple):
    name: str
    # Each must match the whole of some column's name, taken in lower case with only its letters and digits.
    columns: tuple[str, ...]
    reader: str


FILE_FORMATS = (
    FileFormat("ENTSO-E XML", r"\A\s*<[\s\S]*_MarketDocument\b", "pipelines.feeds.entsoe_xml:read_document"),
)

TABLE_FORMATS = (
    TableFormat(
        "AEMO P5MIN",
        ("rundatetime", "intervaldatetime", "regionid", "rrp"),
        "pipelines.feeds.aemo:read_p5min",
    ),
    TableFormat(
        "AEMO pre-dispatch",
        ("predispatchseqno|datetime", "predispatchseqno|lastchanged", "regionid", "rrp"),
        "pipelines.feeds.aemo:read_predispatch",
    ),
    TableFormat(
        "AEMO prices", ("settlementdate", "region(id)?", "rrp"), "pipelines.feeds.aemo:read_dispatch"
    ),
    TableFormat(
        "ENTSO-E web export",
        ("(mtu|isp|.*period|timeinterval)(utc|[cew]et([cew]est)?)", ".*(dayahead|imbalance)price.*"),
        "pipelines.feeds.entsoe_web:read_export",
    ),
    TableFormat(
        "Elia imbalance prices",
        ("datetime", "resolutioncode", "(positive)?imbalanceprice"),
        "pipelines.feeds.elia:read_imbalance",
    ),
    TableFormat(
        "homes", ("home", "aggregator", "batterykwh?|pvkw|profile"), "pipelines.feeds.homes:describe_homes"
    ),
)
