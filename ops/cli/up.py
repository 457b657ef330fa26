"""`up`."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from ops.cli.terminal import AsJson, print_json, say

_LOOPBACK = "127.0.0.1"


def up(
    portfolios: Annotated[
        list[Path], typer.Argument(metavar="PORTFOLIO...", help="The portfolios' TOML files.")
    ],
    host: Annotated[str, typer.Option(help="The API's address.")] = _LOOPBACK,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The API's port.")] = 8000,
    ui_host: Annotated[str, typer.Option(help="Dagster's address. Its UI has no login.")] = _LOOPBACK,
    ui_port: Annotated[int, typer.Option(min=1, max=65535, help="Dagster's port.")] = 3000,
    ui_read_only: Annotated[
        bool,
        typer.Option("--ui-read-only", help="Let nobody launch runs, and so place bids, from Dagster's UI."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Trade unattended: the database, Dagster and the API, until Ctrl-C."""
    with _stop_on_signal() as stopping:
        _run_until_stopped(portfolios, (host, port), (ui_host, ui_port), stopping, as_json, ui_read_only)


def live_demo(as_json: bool) -> None:
    """`demo --live`."""
    from ops.demo import live as demo

    _tell("Generated data: 60 homes trade on paper, and a price is published every five minutes.")
    with (
        _stop_on_signal() as stopping,
        demo.throwaway_home() as home,
        demo.generated_market(home / "example", stopping) as portfolio,
    ):
        _tell("The last ten minutes first; a first run compiles.\n")
        _tell("\n".join(demo.trade_the_recent_past(portfolio, minutes=10)))
        _tell(
            f"\nIt is all removed at the end. Until then, other commands reach it with FLEXLEDGER_HOME={home}"
        )
        _tell(f"Log in to the console, at the API's address, with the token {demo.issue_demo_token()}\n")
        _run_until_stopped([portfolio], demo.free_address(8000), demo.free_address(3000), stopping, as_json)


def _tell(text: str) -> None:
    say(text, error=True)


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    stopping = threading.Event()
    # Under nohup, a closed terminal must not stop the trading.
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]

    def stop(*_: object) -> None:
        # A handler may interrupt the very thread that holds the event's lock.
        threading.Thread(target=stopping.set).start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM, *hang_up)}
    try:
        yield stopping
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run_until_stopped(
    portfolios: Sequence[Path],
    api: tuple[str, int],
    web_ui: tuple[str, int],
    stopping: threading.Event,
    as_json: bool,
    is_ui_read_only: bool = False,
) -> None:
    from ops.stack.supervisor import Addresses, running_stack

    with running_stack(portfolios, Addresses(api, web_ui, is_ui_read_only), stopping, _tell) as stack:
        if not stopping.is_set():
            _announce({"dagster": _url(*web_ui), "api": _url(*api)}, as_json)
        stack.supervise()
        _tell("Stopping.")


def _announce(urls: dict[str, str], as_json: bool) -> None:
    if as_json:
        print_json(dict(urls))
    else:
        say(f"Dagster is at {urls['dagster']} and the API at {urls['api']}. Ctrl-C stops everything.")


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
