"""What `flexledger init` tells the user about the example that it wrote."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Example:
    """A portfolio on generated data, with a backtest of it that takes seconds."""

    portfolio: Path
    start: str  # as given to --from and --to
    end: str
    strategies: tuple[str, ...]
    note: str = ""  # on what might puzzle someone in that backtest's result
