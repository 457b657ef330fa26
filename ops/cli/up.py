"""`up`."""

import signal
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ops.cli.console import AsJson, print_json, say

_LOOPBACK = "127.0.0.1"


def up(
    portfolios: Annotated[list[Path], typer.Argument(metavar="PORTFOLIO...")],
    host: Annotated[str, typer.Option(help="The API's address.")] = _LOOPBACK,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The API's port.")] = 8000,
    ui_host: Annotated[str, typer.Option(help="Dagster's address. Its UI has no login.")] = _LOOPBACK,
    ui_port: Annotated[int, typer.Option(min=1, max=65535, help="Dagster's port.")] = 3000,
    as_json: AsJson = False,
) -> None:
    """Trade unattended: the database, Dagster and the API, until Ctrl-C."""
    _run_until_stopped(portfolios, (host, port), (ui_host, ui_port), _stop_on_signal(), as_json)


def live_demo(as_json: bool) -> None:
    """`demo --live`."""
    from ops.live_demo import free_address, generated_market

    stopping = _stop_on_signal()
    say("Generated data: 60 homes trade on paper, and a price is published every five minutes.", error=True)
    with generated_market(stopping) as portfolio:
        _run_until_stopped([portfolio], free_address(8000), free_address(3000), stopping, as_json)


def _stop_on_signal() -> threading.Event:
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Under nohup, a closed terminal must not stop the trading.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping


def _run_until_stopped(
    portfolios: Sequence[Path],
    api: tuple[str, int],
    web_ui: tuple[str, int],
    stopping: threading.Event,
    as_json: bool,
) -> None:
    from ops.stack.supervisor import Addresses, running_stack

    def tell(text: str) -> None:
        say(text, error=True)

    with running_stack(portfolios, Addresses(api, web_ui), stopping, tell) as stack:
        if not stopping.is_set():
            _announce({"dagster": _url(*web_ui), "api": _url(*api)}, as_json)
        stack.supervise()
        tell("Stopping.")


def _announce(urls: dict[str, str], as_json: bool) -> None:
    if as_json:
        print_json(dict(urls))
    else:
        say(f"Dagster is at {urls['dagster']} and the API at {urls['api']}. Ctrl-C stops everything.")


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
