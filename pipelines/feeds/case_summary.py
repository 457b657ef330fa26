"""What `inspect` shows of a network."""

from collections.abc import Iterator
from datetime import tzinfo

from pipelines.feeds.contents import Document, Part
from pipelines.feeds.matpower import parse_case
from pipelines.feeds.options import DataOptions
from pipelines.feeds.source import SourceFile


def describe_case(source: SourceFile, options: DataOptions, _: tzinfo | None) -> Iterator[Part]:
    """A network takes effect through the portfolio's feeder or grid table, so as data it is only kept."""
    case = parse_case(source.content, source.name)
    summary = {
        "buses": len(case.bus),
        "branches": len(case.from_bus),
        "branches_in_service": int(case.live_branches.sum()),
        "generators": len(case.generator_bus),
        "load_mw": float(case.load_mw.sum()),
        "load_mvar": float(case.load_mvar.sum()),
    }
    yield Document("network", summary)
