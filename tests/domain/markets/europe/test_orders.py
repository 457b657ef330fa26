"""The simulated DSO's choice among offers, the answer to its order, and what the order pays."""

from decimal import Decimal
from itertools import product

import numpy as np
import pytest

from domain.markets.europe.dso import acceptable_changes, cheapest_orders
from domain.markets.europe.flex_events import Conversation, FlexOffered, FlexOption, FlexOrdered
from domain.markets.europe.orders import answer_order, settle_order
from domain.markets.europe.settings import DsoSettings
from tests.domain.assets.fleets import DAY

CONVERSATION = Conversation(
    id="c", congestion_point="ean.1", dso_domain="dso.example", aggregator_domain="a.example"
)


def offer_of(*options, baseline_kw=None):
    return FlexOffered(
        message_id="offer", request_id="request", conversation=CONVERSATION, expires_at=DAY.start, options=options,
        baseline_kw=np.zeros(len(options[0].power_kw)) if baseline_kw is None else baseline_kw, price_rule="marginal",
    )  # fmt: skip


def option(power_kw, price, reference="all", **more):
    return FlexOption(reference=reference, power_kw=power_kw, price=Decimal(str(price)), **more)


def test_the_dso_asks_for_its_overload_and_shares_out_the_room():
    flow_kw = np.array([np.nan, -120.0, -50.0, 70.0])
    min_kw, max_kw, requested = acceptable_changes(
        flow_kw, DsoSettings(import_limit_kw=100, export_limit_kw=60), 2
    )
    assert requested.tolist() == [False, True, False, True]
    assert min_kw.tolist() == [-np.inf, 20, -20, -80]
    assert max_kw.tolist() == [np.inf, 87, 52, -10]


@pytest.mark.parametrize("seed", range(3))
def test_the_dso_orders_what_enumeration_finds_cheapest(seed):
    random = np.random.default_rng(seed)
    need_kw = random.uniform(3, 9, 3)

    def drawn(name):
        return option(
            random.uniform(0, 8, 3), round(random.uniform(0.2, 3), 4), name, min_activation_factor="0.30"
        )

    offers = [offer_of(drawn("x"), drawn("y")) for _ in range(2)]

    def cost(orders):
        taken = [(each, float(factor)) for each, factor in filter(None, orders)]
        unrelieved_kw = (need_kw - sum(each.power_kw * factor for each, factor in taken)).clip(min=0)
        return sum(float(each.price) * factor for each, factor in taken) + 800 * unrelieved_kw.sum() / 4000

    choices = [[None, *product(offer.options, np.arange(30, 101) / 100)] for offer in offers]
    assert cost(cheapest_orders(need_kw, offers, 800)) == pytest.approx(
        min(map(cost, product(*choices))), abs=2e-4
    )


@pytest.mark.parametrize(("actual_mw", "net"), [(7, 14), (8, 14), (9, -4), (10, -22), (11, -33)])
def test_the_uftp_settlement_vector(actual_mw, net):
    """Baseline 10 MW, 2 MW ordered at 7 a MW, and a penalty of 11 a MW for one quarter-hour."""
    offer = offer_of(option([2000.0], 14), baseline_kw=[-10_000.0])
    order = answer_order(
        FlexOrdered(message_id="o", order_reference="o", offer_id="offer"), DAY.start, offer, (), 44
    )
    assert settle_order(order, np.array([-1000.0 * actual_mw])).net == net


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"activation_factor": "0.20"}, "cannot be activated below 0.50"),
        ({"power_kw": [2.0, 2.5]}, "does not repeat one offered option"),
        ({"option_reference": "other"}, "does not repeat one offered option"),
        ({"price": "0.5"}, "is not the offered 1.0000"),
    ],
)
def test_an_order_that_differs_from_the_offer_is_refused(changes, reason):
    offer = offer_of(option([2.0, 3.0], 1, min_activation_factor="0.50"))
    order = FlexOrdered(message_id="o", order_reference="o", offer_id="offer", **changes)
    assert reason in answer_order(order, DAY.start, offer, (), 0).reason
