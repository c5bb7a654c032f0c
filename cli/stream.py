"""What `stream` and `tally` print as they go."""

import signal
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from ldpstream.cli import terminal
from ldpstream.cli.outcome import estimate_cells
from ldpstream.readers import remarks
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.keys import KEY_RULE
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State


@contextmanager
def until_stopped() -> Iterator[None]:
    """Take Ctrl-C, and a service manager's SIGTERM, as a clean stop."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        terminal.say("Stopped. The same command goes on from here.")


class Printer:
    """Prints a line for each closed epoch, with the rows that were set aside since the last."""

    def __init__(self, study: Study, source: str, out: str, lateness: timedelta = timedelta()) -> None:
        self._study, self._source, self._out, self._lateness = study, source.partition("?")[0], out, lateness
        self._set_aside: Counter[str] = Counter()
        self._problems: set[str] = set()
        self._remarked: set[str] = set()
        self._has_rows = False

    def started(self, state: State) -> None:
        terminal.say(
            f"Following {self._source}: {state.closed} of {self._study.epochs.count} epochs are closed. "
            f"Allowed lateness is {self._lateness.total_seconds():g} s. Ctrl-C stops, and loses nothing."
        )
        self._has_rows = state.has_rows
        if state.repeats_noise:
            terminal.warn(KEY_RULE)

    def closed(self, rows: Sequence[Estimate]) -> None:
        for row in rows:
            first, *bounds = estimate_cells(self._study, row)
            interval = f" ({bounds[0]} to {bounds[1]})" if any(bounds) else ""
            notes = [f"{first}{interval}", "updated" * row.updated, row.status * (row.status != "ok")]
            terminal.say(f"Epoch {row.epoch}: {', '.join(filter(None, notes)) or 'no leaders'}")
        if rows:
            self._problems.clear()
            self.flush()

    def read(self, sources: Sequence[InputRecord], state: State) -> None:
        noted = sum((Counter(source.remarks) for source in sources or state.pending), state.identity.remarks)
        if doubts := set(noted) - self._remarked:
            self._remarked |= doubts
            new = {name: n for name, n in noted.items() if name in doubts or name.startswith(remarks.ID_SPELLING)}
            terminal.warn(*remarks.warnings(new, self._study.input))
        for source in sources:
            self._set_aside += Counter(source.rejected) + Counter({"outside the study": source.outside})
            self._has_rows |= bool(source.rows)
        if self._set_aside and not self._has_rows:
            self.troubled(f"No row so far is usable ({', '.join(self._set_aside)}). Check [input] and [epochs].")

    def troubled(self, problem: str) -> None:
        if problem not in self._problems:
            self._problems.add(problem)
            terminal.warn(f"{problem} No epoch closes meanwhile.")

    def flush(self) -> None:
        if self._set_aside:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in self._set_aside.most_common())
            terminal.say(f"Rows set aside: {counts}. See {self._out}/private/rejected/.")
            self._set_aside.clear()
