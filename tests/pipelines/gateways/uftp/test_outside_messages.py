"""Messages that were not written for these tests, posted and followed on their own dates."""

from datetime import UTC, date, datetime

import pytest
from shapeshifter_uftp.transport import from_xml

from domain.core.intervals import Interval
from domain.core.quarter_hours import MARKET_TIMEZONE
from domain.markets.europe.flex_events import FlexOrderAccepted, FlexSettled
from tests.domain.markets.europe.cases import BATTERY, THREE_HOMES, events, write_portfolio
from tests.pipelines.exports import exported_rows

DAYS = Interval(datetime(2026, 12, 17, tzinfo=UTC), datetime(2026, 12, 23, tzinfo=UTC))

# Its wear outweighs the day's spread of prices.
IDLE_BATTERY = BATTERY.replace("\n", ",wear_cost_per_mwh\n") + "a,one,p,3,5,10,0.9,5,500\n"


# The direct order is for 19:45, the dearest time, when THREE_HOMES already discharge at full power.
@pytest.mark.parametrize(
    ("homes", "shortfall_kwh"),
    [(THREE_HOMES, 0.25), (IDLE_BATTERY, 0)],
    ids=["no headroom", "headroom"],
)
def test_each_is_recorded_followed_and_answered(api, cli, live, shared, tmp_path, homes, shortfall_kwh):
    portfolio, folder = write_portfolio(tmp_path, "2026-12-18", homes=homes), shared / "faults" / "messages"
    cli("run", "day-ahead", portfolio, "--at", "2026-12-20")
    api.now, network = datetime(2026, 12, 20, 4, 25, tzinfo=UTC), api.client("network-operator", "street")
    assert {
        network.post("uftp", content=path.read_bytes()).status_code for path in folder.glob("uftp-*")
    } == {200}
    cli("run", "imbalance", portfolio, "--at", "2026-12-20T05:30")

    exported = exported_rows(cli, "uftp-messages")

    def ours(kind):
        return [from_xml(row["xml"]) for row in exported if row["message"] == kind]

    assert [each.result for each in ours("FlexRequestResponse")] == ["Accepted"] * 2
    assert [each.rejection_reason for each in ours("FlexOrderResponse")] == [None]
    change, limit = sorted(ours("FlexOffer"), key=lambda offer: str(offer.period))
    for offer in (change, limit):
        assert (offer.version, offer.time_zone, offer.contract_id) == ("3.0.0", "Europe/Amsterdam", "C-0001")
        assert offer.expiration_date_time == "2026-12-20T11:00:00Z"
    assert {(isp.start, isp.duration) for isp in change.offer_options[0].isps} <= {(69, 4), (77, 2)}
    assert [isp.power for isp in limit.offer_options[0].isps] == [5000] * 8
    orders = events(live, FlexOrderAccepted, Interval.local_day(date(2026, 12, 20), MARKET_TIMEZONE))
    assert [(each.power_kw[79], each.conversation.contract_id, each.shortfall_kwh) for each in orders] == [
        (1, "C-0001", shortfall_kwh)
    ]
    [response] = ours("FlexSettlementResponse")
    assert response.conversation_id == from_xml((folder / "uftp-settlement.xml").read_bytes()).conversation_id
    assert [each.order_reference for each in response.flex_order_settlement_statuses] == [
        "ord-0",
        "ord-1",
        "ord-unknown",
    ]
    cli("run", "settlement", portfolio, "--at", "2026-12-20")
    [settled] = events(live, FlexSettled, DAYS)
    assert float(settled.net) == pytest.approx(-0.1 * shortfall_kwh)
