"""Reading a DSO's UFTP messages."""

import re

import pytest
import shapeshifter_uftp as uftp
from shapeshifter_uftp.transport import to_xml
from xsdata.models.datatype import XmlDate, XmlDuration

from domain.core.errors import InputError
from tests.pipelines.gateways.uftp.street import (
    direct_order,
    read,
    request,
    sent,
    settlement,
)


def test_an_autumn_day_has_a_hundred_isps():
    [_, fact] = read(to_xml(request(isps=[(100, 1)], period=XmlDate(2024, 10, 27))))
    assert fact.event.need_kw.tolist() == [0] * 99 + [3]


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (to_xml(request(isps=[(96, 2)])), "lies outside the day's 96"),
        (to_xml(request(isps=[(93, 1)], period=XmlDate(2024, 3, 31))), "lies outside the day's 92"),
        (to_xml(request(isps=[(5, 3), (7, 1)])), "ISP 7 overlaps another"),
        (to_xml(request(isp_duration=XmlDuration("PT30M"))), "ISP-Duration is PT30M"),
        (to_xml(request(time_zone="Europe/London")), "not Central European"),
        (to_xml(request()).replace('"-3000"', '"much"'), "much"),
        (to_xml(request()).replace('"-3000"', '"-60000"'), "min_kw must not be above max_kw"),
        (to_xml(request()).replace("<FlexRequest", "<!DOCTYPE a []><FlexRequest"), "DOCTYPE"),
        (to_xml(request()).replace("FlexRequest", "Invoice"), "not a usable UFTP message"),
        (to_xml(request())[:-9], "not a usable UFTP message"),
    ],
    ids=range(10),
)
def test_a_wrong_message_is_refused_with_its_cause(xml, cause):
    with pytest.raises(InputError, match=f"(?s)message.xml: .*{cause}"):
        read(xml)


@pytest.mark.parametrize(
    ("message", "written", "other_edition"),
    [
        (direct_order(50, -1000), 'Unsolicited="true"', ""),
        (request(), "PT15M", "P0DT0H14M60S"),
        (settlement(("R1", 1)), "<ContractSettlement>.*</ContractSettlement>", ""),
        (
            uftp.FlexOfferResponse(**sent("10:05"), flex_offer_message_id="o"),
            "FlexOfferMessageID",
            "ReferenceMessageID",
        ),
    ],
)
def test_what_other_libraries_write_means_the_same(message, written, other_edition):
    xml, count = re.subn(written, other_edition, to_xml(message), flags=re.DOTALL)
    assert count == 1 and read(xml)[-1].event.equals(read(to_xml(message))[-1].event)


def test_powers_in_another_unit_are_not_taken_for_watts():
    with pytest.raises(InputError, match="its powers are in kW, not W"):
        read(to_xml(request()).replace("Revision=", 'Unit="kW" Revision='))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "gopacs-limit",
            "an absolute limit of 5.0 kW of import in 8 quarter-hours, under capacity contract C-0001",
        ),
        ("request", "4.0 kWh in 6 quarter-hours"),
        ("direct-order", "direct order ord-direct"),
        ("offer-accepted", "accepted our FlexOffer f09d5ef7"),
        ("prognosis-rejected", "rejected our DPrognosis 65d449fe-4ee2-5492-adc3-840a3acc274c (Lacking ISPs)"),
        ("settlement", "order ord-unknown"),
    ],
)
def test_messages_from_outside_are_understood(cli, shared, name, words):
    assert words in cli("inspect", shared / "faults" / "messages" / f"uftp-{name}.xml", "--json").out
