"""The gateway that a portfolio's settings name."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from domain.core.errors import InputError
from domain.core.portfolio import Portfolio
from domain.core.trading import TradingSettings, trades_on_paper
from pipelines.gateways.aemo_zip import as_aemo_zip
from pipelines.gateways.file_drop import FileDrop
from pipelines.gateways.gateway import Gateway, is_in_the_clear
from pipelines.gateways.messages import check_writable
from pipelines.portfolio.operations_settings import TOKEN_VARIABLE, OperationsSettings


def outside_gateway(portfolio: Portfolio, operations: OperationsSettings, directory: Path) -> Gateway | None:
    """The portfolio's gateway, or None on paper. `directory` is that of the portfolio's file."""
    if trades_on_paper(portfolio):
        return None
    check_gateway(portfolio, operations)
    gateway = _market_gateway(portfolio.settings(TradingSettings).gateway, operations, directory)
    if operations.uftp_endpoint:
        from pipelines.gateways.uftp_post import with_uftp

        return with_uftp(gateway, portfolio, operations)
    return gateway


def check_gateway(portfolio: Portfolio, operations: OperationsSettings) -> None:
    """Refuse settings under which nothing could be sent, whatever secrets the environment holds."""
    if trades_on_paper(portfolio):
        return
    check_writable(portfolio)
    name = portfolio.settings(TradingSettings).gateway
    needed = "drop_directory" if name == "file" else "gateway_url"
    if not getattr(operations, needed):
        raise InputError(f"portfolio {portfolio.name}: the {name} gateway needs {needed} in [operations]")
    if name == "aemo" and is_in_the_clear(str(operations.gateway_url)):
        raise InputError("the aemo gateway sends a password, so gateway_url must use https")
    if name == "aemo" or (name, operations.drop_format) == ("file", "aemo-zip"):
        if portfolio.market != "nem":
            raise InputError(f"portfolio {portfolio.name}: AEMO takes bids only from the nem market")
        if operations.participant_id is None:
            raise InputError(f"portfolio {portfolio.name}: bids for AEMO need participant_id in [operations]")


def _market_gateway(name: str, operations: OperationsSettings, directory: Path) -> Gateway:
    url, participant = operations.gateway_url or "", operations.participant_id or ""
    if name == "aemo":
        from pipelines.gateways.aemo_api import AemoApi

        return AemoApi.from_environment(url, participant)
    if name == "http":
        from pipelines.gateways.http_post import HttpPost

        return HttpPost(url, _token_for(url))
    drop = FileDrop(directory / (operations.drop_directory or ""), operations.await_receipt)
    return (
        replace(drop, pack=partial(as_aemo_zip, participant))
        if operations.drop_format == "aemo-zip"
        else drop
    )


def _token_for(url: str) -> str:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} has characters that an HTTP header cannot carry")
    if token and is_in_the_clear(url):
        raise InputError(f"{TOKEN_VARIABLE} is set, so gateway_url must use https")
    return token
