"""AEMO's tables, from files to one interval's market."""

from datetime import UTC, datetime

import pytest

from domain.assets.membership import Membership
from domain.core.errors import InputError, NotReady
from domain.core.event_index import EventIndex
from domain.core.intervals import Interval
from domain.core.known import Known
from domain.markets.nem.dispatch_engine.events import BandVolumesPublished
from domain.markets.nem.dispatch_engine.recorded_market import recorded_market
from pipelines.feeds.publications import to_facts
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import SourceFile, read_source

END = "2025/01/01 12:05:00"
INTERVAL = Interval.of(datetime(2025, 1, 1, 2, tzinfo=UTC), 5)
PRICES, VOLUMES = (",".join(f"{prefix}{n}" for n in range(1, 11)) for prefix in ("PRICEBAND", "BANDAVAIL"))
NINE = ",0" * 9
TABLES = {
    "prices": f"""SETTLEMENTDATE,DUID,BIDTYPE,DIRECTION,{PRICES}
2025/01/01 00:00:00,BAT,ENERGY,GEN,90{NINE}
2025/01/01 00:00:00,BAT,ENERGY,LOAD,40{NINE}
2025/01/01 00:00:00,BAT,RAISE6SEC,BIDIRECTIONAL,3{NINE}
""",
    "volumes": f"""INTERVAL_DATETIME,DUID,BIDTYPE,DIRECTION,OFFERDATE,MAXAVAIL,ENABLEMENTMIN,LOWBREAKPOINT,\
HIGHBREAKPOINT,ENABLEMENTMAX,{VOLUMES}
{END},BAT,ENERGY,GEN,2025/01/01 11:00:00,30,,,,,50{NINE}
{END},BAT,ENERGY,GEN,2025/01/01 09:00:00,50,,,,,50{NINE}
{END},BAT,ENERGY,LOAD,2025/01/01 09:00:00,45,,,,,50{NINE}
{END},BAT,RAISE6SEC,BIDIRECTIONAL,2025/01/01 09:00:00,20,-50,-50,30,50,20{NINE}
{END},GHOST,ENERGY,GEN,2025/01/01 09:00:00,50,,,,,50{NINE}
""",
    "states": f"SETTLEMENTDATE,DUID,INTERVENTION,INITIALMW,RAMPUPRATE\n{END},BAT,0,-10,600\n{END},BAT,1,7,600\n",
    "regions": f"SETTLEMENTDATE,REGIONID,TOTALDEMAND,RAISE6SECLOCALDISPATCH\n{END},SA1,25,5\n",
    "details": """DUID,START_DATE,DISPATCHTYPE,REGIONID,TRANSMISSIONLOSSFACTOR,SECONDARY_TLF
BAT,2025/07/01 00:00:00,BIDIRECTIONAL,SA1,0.5,0.5
BAT,2024/07/01 00:00:00,BIDIRECTIONAL,SA1,0.8,0.9
BAT,2023/07/01 00:00:00,BIDIRECTIONAL,SA1,0.6,0.6
""",
    "links": "INTERCONNECTORID,REGIONFROM,REGIONTO,IMPORTLIMIT,EXPORTLIMIT\nV-SA,VIC1,SA1,850,950\n",
}


def facts_of(*sources):
    return [
        fact
        for source in sources
        for fact in to_facts(read_data(source, DataOptions(), None), "SA1", Membership.of([]), None)
    ]


def known(tables):
    return Known(EventIndex.of(facts_of(*(SourceFile(name, text.encode()) for name, text in tables.items()))))


def test_a_bidirectional_unit_has_its_latest_bid_and_the_loss_factors_in_force():
    market, left_out = recorded_market(known(TABLES), INTERVAL)
    offers = market.offers
    assert (offers.side.tolist(), offers.available_mw.tolist()) == ([1, -1, 0], [30, 45, 20])
    assert offers.band_price_per_mwh[:, 0] == pytest.approx([90 / 0.9, 40 / 0.8, 3])
    assert (market.units.initial_mw.tolist(), left_out) == ([-10], ("GHOST",))


def test_a_missing_table_is_named():
    with pytest.raises(NotReady, match="DISPATCHLOAD for 2025-01-01T02:00"):
        recorded_market(known({name: text for name, text in TABLES.items() if name != "states"}), INTERVAL)


def test_an_fcas_bid_without_its_trapezium_is_refused():
    with pytest.raises(InputError, match="volumes, line 5: an FCAS bid needs"):
        known(TABLES | {"volumes": TABLES["volumes"].replace("-50,-50,30,50", "-50,,30,50")})


def test_native_bids_become_known_when_their_trading_day_ends(shared):
    (path,) = (shared / "data/aemo/native").glob("*BIDPEROFFER_D*")
    first = min(facts_of(read_source(path)), key=lambda fact: fact.interval)
    assert isinstance(first.event, BandVolumesPublished)
    assert first.interval.start == datetime(2024, 12, 31, 18, tzinfo=UTC)
    assert first.known_at == datetime(2025, 1, 1, 18, tzinfo=UTC)
