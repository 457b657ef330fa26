"""The formats of data files, recognised by content. The first that fits reads the file.

A reader is `module:function` in this package, imported when first needed. It is called as
`read(table, options, timezone)`, or with a SourceFile in place of the Table, and gives Readings, Documents
and Notes. `timezone` is for times that have no offset: the file's setting, else the market's, else None.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    name: str
    pattern: str  # searched for in the start of the file's text
    reader: str


class TableFormat(NamedTuple):
    name: str
    # Patterns, parted by spaces. Each must match some column's name in lower case, letters and digits only.
    columns: str
    reader: str


FILE_FORMATS = (
    FileFormat("MATPOWER case", r"(?m)^[ \t]*(function +mpc\b|mpc\.\w+ *=)", "case_summary:describe_case"),
    FileFormat("UFTP message", r"\A\s*<[\s\S]*\bSenderDomain\s*=", "uftp:read_message"),
    FileFormat("ENTSO-E XML", r"\A\s*<[\s\S]*_MarketDocument\b", "entsoe_xml:read_document"),
)

TABLE_FORMATS = (
    TableFormat("AEMO P5MIN", "rundatetime intervaldatetime regionid rrp", "aemo:read_p5min"),
    TableFormat(
        "AEMO pre-dispatch",
        "predispatchseqno|datetime predispatchseqno|lastchanged regionid rrp",
        "aemo:read_predispatch",
    ),
    TableFormat("AEMO prices", "settlementdate region(id)? rrp", "aemo:read_dispatch"),
    TableFormat("AEMO band prices", "settlementdate duid bidtype priceband1", "aemo_bids:read_band_prices"),
    TableFormat(
        "AEMO band volumes", "intervaldatetime duid bidtype bandavail1", "aemo_bids:read_band_volumes"
    ),
    TableFormat("AEMO unit states", "settlementdate duid initialmw rampuprate", "aemo_bids:read_unit_states"),
    TableFormat(
        "AEMO region totals",
        "settlementdate regionid totaldemand raise6seclocaldispatch",
        "aemo_bids:read_region_totals",
    ),
    TableFormat(
        "AEMO unit details",
        "duid dispatchtype regionid transmissionlossfactor",
        "aemo_bids:read_unit_details",
    ),
    TableFormat(
        "AEMO interconnectors",
        "interconnectorid regionfrom regionto importlimit exportlimit",
        "aemo_bids:read_interconnectors",
    ),
    TableFormat("redispatch bids", "bid participant bus changemw", "redispatch_series:read_timed_bids"),
    TableFormat("bus injections", "bus injectionmw", "redispatch_series:read_injections"),
    TableFormat("line flows", "line flowmw", "redispatch_series:read_flows"),
    TableFormat("local-market orders", "participant side pricepermwh", "local_orders:read_orders"),
    TableFormat("redispatch deliveries", "participant bid deliveredmw", "redispatch_series:read_deliveries"),
    TableFormat(
        "ENTSO-E web export",
        "(mtu|isp|.*period|timeinterval)(utc|[cew]et([cew]est)?) .*(dayahead|imbalance)price.*",
        "entsoe_web:read_export",
    ),
    TableFormat(
        "Elia imbalance prices", "datetime resolutioncode (positive)?imbalanceprice", "elia:read_imbalance"
    ),
    TableFormat("EV sessions", "driver arrival departure energykwh", "ev_sessions:read_sessions"),
    TableFormat("EV sessions", "userid startplugin endplugout elkwh", "ev_sessions:read_sessions"),
    TableFormat("feeder buses", "bus basekv", "feeder_tables:describe_buses"),
    TableFormat("feeder lines", "frombus tobus rohm|rating(a|kva|mva)", "feeder_tables:describe_lines"),
    TableFormat("homes", "home aggregator batterykwh?|pvkw|profile", "homes:describe_homes"),
    TableFormat(
        "operating envelopes",
        "home|bus (export|import)limitkw|opmod(exp|imp)limw",
        "envelopes:read_envelopes",
    ),
)
