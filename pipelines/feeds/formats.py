"""The formats of data files, recognised by content. The first that fits reads the file.

A reader is `module:function` in this package, imported when first needed. It is called as
`read(table, options, timezone)`, or with a SourceFile in place of the Table, and gives each `Part`
that it finds. `timezone` is for times that have no offset: the file's setting, else the market's, else None.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    """A kind of file that is not a table, how to recognise its text, and its reader."""

    name: str
    pattern: str  # searched for in the start of the file's text
    reader: str


class SheetFormat(NamedTuple):
    """A kind of sheet whose rows have no common header, the function that recognises it, and its reader."""

    name: str
    test: str
    reader: str  # called as `read(sheet, options)`


class TableFormat(NamedTuple):
    """A kind of table, how to recognise its header, and its reader."""

    name: str
    # Patterns, parted by spaces. Each must match some column's name in lower case, letters and digits only.
    columns: str
    reader: str


FILE_FORMATS = (
    FileFormat(
        "MATPOWER case", r"(?m)^[ \t]*(function +mpc\b|mpc\.\w+ *=)", "networks.matpower:describe_case"
    ),
    FileFormat("P1 telegrams", r"(?m)^1-0:1\.8\.1\(\d+\.\d+\*kWh\)", "homes.p1:read_telegrams"),
    FileFormat("UFTP message", r"\A\s*<[\s\S]*\bSenderDomain\s*=", "networks.uftp:read_message"),
    FileFormat("ENTSO-E XML", r"\A\s*<[\s\S]*_MarketDocument\b", "entsoe.api_replies:read_document"),
)

SHEET_FORMATS = (SheetFormat("NEM12", "homes.nem12:is_nem12", "homes.nem12:read_nem12"),)

TABLE_FORMATS = (
    TableFormat("AEMO P5MIN", "rundatetime intervaldatetime regionid rrp", "aemo.prices:read_p5min"),
    TableFormat(
        "AEMO pre-dispatch",
        "predispatchseqno|datetime predispatchseqno|lastchanged regionid rrp",
        "aemo.prices:read_predispatch",
    ),
    TableFormat("AEMO prices", "settlementdate region(id)? rrp", "aemo.prices:read_dispatch"),
    TableFormat("AEMO band prices", "settlementdate duid bidtype priceband1", "aemo.bids:read_band_prices"),
    TableFormat(
        "AEMO band volumes", "intervaldatetime duid bidtype bandavail1", "aemo.bids:read_band_volumes"
    ),
    TableFormat("AEMO unit states", "settlementdate duid initialmw rampuprate", "aemo.bids:read_unit_states"),
    TableFormat("AEMO unit results", "settlementdate duid totalcleared", "aemo.results:read_unit_results"),
    TableFormat(
        "AEMO price revisions", "settlementdate regionid bidtype rrpnew", "aemo.prices:read_price_revisions"
    ),
    TableFormat(
        "AEMO region totals",
        "settlementdate regionid totaldemand raise6seclocaldispatch",
        "aemo.bids:read_region_totals",
    ),
    TableFormat(
        "AEMO unit details",
        "duid dispatchtype regionid transmissionlossfactor",
        "aemo.bids:read_unit_details",
    ),
    TableFormat(
        "AEMO interconnectors",
        "interconnectorid regionfrom regionto importlimit exportlimit",
        "aemo.bids:read_interconnectors",
    ),
    TableFormat(
        "redispatch bids", "bid participant bus changemw", "networks.redispatch_series:read_timed_bids"
    ),
    TableFormat(
        "calls for congestion bids",
        "line bus wantedreliefmw reliefpermw",
        "networks.redispatch_series:read_calls",
    ),
    TableFormat("bus injections", "bus injectionmw", "networks.redispatch_series:read_injections"),
    TableFormat("line flows", "line flowmw", "networks.redispatch_series:read_flows"),
    TableFormat("local-market orders", "participant side pricepermwh", "local_orders:read_orders"),
    TableFormat(
        "redispatch deliveries", "participant bid deliveredmw", "networks.redispatch_series:read_deliveries"
    ),
    TableFormat(
        "ENTSO-E web export",
        "(mtu|isp|.*period|timeinterval)(utc|[cew]et([cew]est)?) .*(dayahead|imbalance)price.*",
        "entsoe.web_exports:read_export",
    ),
    TableFormat(
        "Elia imbalance prices",
        "datetime resolutioncode (positive)?imbalanceprice",
        "entsoe.elia:read_imbalance",
    ),
    TableFormat(
        "TenneT settlement prices",
        "timeintervalstart(loc|localtime|utc)? priceshortage pricesurplus",
        "entsoe.tennet:read_settlement_prices",
    ),
    TableFormat("EV sessions", "driver arrival departure energykwh", "homes.ev_sessions:read_sessions"),
    TableFormat("EV sessions", "userid startplugin endplugout elkwh", "homes.ev_sessions:read_sessions"),
    TableFormat("feeder buses", "bus basekv", "networks.feeder_tables:describe_buses"),
    TableFormat(
        "feeder lines", "frombus tobus rohm|rating(a|kva|mva)", "networks.feeder_tables:describe_lines"
    ),
    TableFormat("homes", "home aggregator batterykwh?|pvkw|profile", "homes.homes_file:describe_homes"),
    TableFormat(
        "operating envelopes",
        "home|bus (export|import)limitkw|opmod(exp|imp)limw",
        "networks.envelopes:read_envelopes",
    ),
)
