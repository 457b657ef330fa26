"""The redispatch market's standing tables: bids, prosumers' offers and distribution factors."""

from collections.abc import Iterable

import numpy as np
from pydantic import ValidationError

from domain.core.records import Ints
from domain.grid.dc import DcNetwork
from domain.markets.redispatch.bids import LARGEST_MW, LARGEST_PRICE_PER_MWH, RedispatchBid
from domain.markets.redispatch.events import ProsumersRegistered
from domain.markets.redispatch.prosumers import Factors, ProsumerOffers
from pipelines.feeds.tabular.columns import TextTable
from pipelines.feeds.tabular.source import SourceFile
from pipelines.feeds.tabular.table import read_table

BID_COLUMNS = ("bid", "participant", "bus", "change_mw", "price_per_mwh")
# Published factors are rounded; a sum further from one than this is a mistake.
_FACTOR_ROUNDING = 1e-3


def read_bids(source: SourceFile, network: DcNetwork) -> tuple[RedispatchBid, ...]:
    """The standing bids, which hold in every interval. Their buses must be in service in the network."""
    table = read_table(source, BID_COLUMNS)
    if table.has("interval_start"):
        raise table.error(None, "standing bids have no interval_start; list this file under data instead")
    _grid_buses(table, network)
    return BidRows(table).bids(range(len(table)))


class BidRows:
    """A table of bids. Rows that share a participant and a bid name form one block."""

    def __init__(self, table: TextTable) -> None:
        self._table = table
        self._keys = list(zip(table.texts("participant").tolist(), table.texts("bid").tolist(), strict=True))
        self._bus = table.integers("bus")
        self._change_mw = table.numbers("change_mw", minimum=-LARGEST_MW, maximum=LARGEST_MW)
        self._terms = {
            "price_per_mwh": _prices(table),
            "min_acceptance_ratio": table.numbers("min_acceptance_ratio", np.nan, minimum=0, maximum=1),
        }

    def bids(self, rows: Iterable[int]) -> tuple[RedispatchBid, ...]:
        """The bids that these rows form, less any that change no power."""
        blocks: dict[tuple[str, str], list[int]] = {}
        for row in rows:
            blocks.setdefault(self._keys[row], []).append(row)
        return tuple(self._bid(block) for block in blocks.values() if self._change_mw[block].any())

    def _bid(self, rows: list[int]) -> RedispatchBid:
        participant, name = self._keys[rows[0]]
        terms: dict[str, float] = {}
        for column, values in self._terms.items():
            for row in rows:
                if not np.isnan(values[row]) and terms.setdefault(column, values[row]) != values[row]:
                    raise self._table.error(
                        row, f"block {name} has one {column}, given above as {terms[column]:g}"
                    )
        try:
            return RedispatchBid(
                name=name,
                participant=participant,
                buses=self._bus[rows].tolist(),
                change_mw=self._change_mw[rows].tolist(),
                **terms,
            )
        except ValidationError as error:
            cause = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise self._table.error(rows[-1], f"bid {name[:40]}: {cause}") from None


def read_prosumers(source: SourceFile, factors: Factors | None, listed_in: str) -> ProsumersRegistered:
    """Prosumers' offers and their aggregators. Where there are distribution factors, each one's node must have some."""
    table = read_table(source, ("prosumer", "aggregator", "bus", "change_kw", "price_per_mwh"))
    aggregator, node = table.texts("aggregator"), table.texts("bus")
    table.refuse(np.strings.startswith(aggregator, "@"), "an aggregator's name cannot start with @")
    table.refuse(np.strings.str_len(aggregator) > 200, "an aggregator's name has 200 characters at most")
    if factors is not None:
        table.refuse(~np.isin(node, factors.node), f"the bus is not in {listed_in}")
    offers = ProsumerOffers(
        prosumer=table.texts("prosumer"),
        node=node,
        change_kw=table.numbers("change_kw", minimum=-LARGEST_MW, maximum=LARGEST_MW),
        price_per_mwh=_prices(table),
        generating=table.numbers("output_kw", 0.0) > 0,
    )
    return ProsumersRegistered(aggregator=aggregator, offers=offers)


def read_factors(source: SourceFile, network: DcNetwork | None) -> Factors:
    """Each node's TGDF and TLDF over the grid's buses, rescaled to sum to exactly one."""
    table = read_table(source, ("node", "bus", "tgdf", "tldf"))
    node = table.texts("node")
    _, node_row = np.unique(node, return_inverse=True)
    shares = {}
    for column in ("tgdf", "tldf"):
        share = table.numbers(column, minimum=0, maximum=1)
        total = np.bincount(node_row, share)[node_row]
        table.refuse(np.abs(total - 1) > _FACTOR_ROUNDING, f"this node's {column} does not sum to 1")
        shares[column] = share / total
    bus = table.integers("bus") if network is None else _grid_buses(table, network)
    return Factors(node=node, bus=bus, **shares)


def _prices(table: TextTable) -> np.ndarray:
    return table.numbers("price_per_mwh", minimum=-LARGEST_PRICE_PER_MWH, maximum=LARGEST_PRICE_PER_MWH)


def _grid_buses(table: TextTable, network: DcNetwork) -> Ints:
    bus, case = table.integers("bus"), network.case
    unknown = ~np.isin(bus, case.bus[case.live_buses])
    if unknown.any():
        raise table.error(unknown.argmax(), f"{case.name} has no bus {bus[unknown][0]} in service")
    return bus
