"""What `query` prints."""

import json
from pathlib import Path

from ldpstream.analysis import Oracle
from ldpstream.cli import terminal


def show_query(folder: Path, items: list[str], epoch: int | None, as_json: bool) -> None:
    """Print the items' shares of events."""
    shares = Oracle(folder).query(items, epoch=epoch)
    headings = ["item", "estimate", "low", "high"]
    rows = list(zip(items, shares.estimate.tolist(), shares.low.tolist(), shares.high.tolist(), strict=True))
    if as_json:
        print(json.dumps([dict(zip(headings, row, strict=True)) for row in rows], indent=2))
    else:
        terminal.say(f"Shares of events in epoch {shares.epoch}, with 95% intervals:")
        terminal.table(headings, [[item, *(f"{x:.4f}" for x in numbers)] for item, *numbers in rows], left=["item"])
