"""Reading data for the homes that the ledger has, whatever state their file is in."""

from typing import Any

from domain.events import Fact
from domain.input_events import AggregatorsListed, HomesRegistered
from domain.known import Known
from domain.portfolio import Portfolio
from persistence.ledger import Ledger
from persistence.sources import Snapshot
from pipelines.ingestion import PortfolioInputs
from pipelines.portfolio_file import PortfolioFile


class InputsForRegisteredHomes(PortfolioInputs):
    def __init__(self, ledger: Ledger, file: PortfolioFile) -> None:
        known = Known(Snapshot(ledger, file.portfolio.name))
        aggregators = known.require(AggregatorsListed).aggregators
        self.file = file
        self.homes = {name: known.require(HomesRegistered, party=name).homes for name in aggregators}

    def standing_facts(self, portfolio: Portfolio) -> list[Fact[Any]]:
        return []
