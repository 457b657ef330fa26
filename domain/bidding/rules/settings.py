"""The [nem_rules] table of a portfolio, which applies when [rolling] has `bid_rules = "nem"`."""

from typing import Literal

from domain.portfolio import Section


class NemRulesSettings(Section):
    section = "nem_rules"

    scheduled: bool = True  # false bids FCAS only, and leaves energy to settle at spot
    # For measuring what a restriction costs. Live runs waive nothing.
    waive_in_backtests: tuple[Literal["fixed-prices", "whole-mw"], ...] = ()
