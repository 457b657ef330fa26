"""The loaders of what the homes file says beyond PV and batteries: cars, heat pumps and tariffs."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from domain.assets.ev import Evs
from domain.assets.events import DevicesRegistered
from domain.assets.heat_pump import HeatPumps
from domain.assets.tariff_settings import TariffSettings
from domain.core.errors import InputError
from domain.core.events import Fact, standing
from domain.core.text import suggestion
from pipelines.engine.market import Setup
from pipelines.feeds.homes.devices import read_devices
from pipelines.feeds.tabular.table import read_table

logger = logging.getLogger(__name__)


def load_devices(setup: Setup) -> list[Fact[Any]]:
    """Each aggregator's cars and heat pumps."""
    registered = read_devices(setup.homes_file) if setup.homes_file else {}
    return [standing(devices, aggregator) for aggregator, devices in registered.items()]


def load_devices_if_readable(setup: Setup) -> list[Fact[Any]]:
    """For a market in which release 1.0 accepted anything in those columns, so that it cannot be refused now."""
    try:
        return load_devices(setup)
    except InputError as error:
        logger.warning("warning: cars and heat pumps are left out, because of %s", error)
        return [
            standing(DevicesRegistered(evs=Evs.none(), heat_pumps=HeatPumps.none()), name)
            for name in setup.homes
        ]


def check_tariffs(setup: Setup) -> Iterator[Fact[Any]]:
    """Refuse a home whose tariff the portfolio does not define. The settings are all that is recorded."""
    if setup.homes_file and any(homes.tariff is not None for homes in setup.homes.values()):
        defined = list(setup.portfolio.settings(TariffSettings).by_name)
        table = read_table(setup.homes_file, ("home",))
        names = table.texts("tariff", "")
        if (undefined := ~np.isin(names, ["", *defined])).any():
            name = str(names[undefined.argmax()])
            raise table.error(
                undefined.argmax(), f"the portfolio has no [tariffs.{name}]{suggestion(name, defined)}"
            )
    yield from ()
