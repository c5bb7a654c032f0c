"""What `query` prints."""

from ldpstream.analysis import Oracle
from ldpstream.cli import terminal
from ldpstream.cli.buckets import public_copy


def show_query(
    folder: str, items: list[str], epoch: int | None, as_json: bool, metric: str | None, segment: str
) -> None:
    """Print the items' shares of events."""
    with public_copy(folder) as (local, _):
        shares = Oracle(local, metric=metric, segment=segment).query(items, epoch=epoch)
    headings = ["item", "estimate", "low", "high"]
    rows = list(zip(items, shares.estimate.tolist(), shares.low.tolist(), shares.high.tolist(), strict=True))
    if as_json:
        terminal.print_json([dict(zip(headings, row, strict=True)) for row in rows])
    else:
        terminal.explain(f"Each item's share of events in epoch {shares.epoch}, as estimates.csv numbers the periods:")
        cells = [[item, f"{estimate:.2%}", f"{low:.2%} to {high:.2%}"] for item, estimate, low, high in rows]
        terminal.table(["item", "estimate", "95% interval"], cells, left=["item"])
