"""What `stream` prints as it goes."""

import signal
from collections import Counter
from collections.abc import Sequence

from apache_beam.options.pipeline_options import PipelineOptions

from ldpstream.cli import terminal
from ldpstream.cli.outcome import KEY_REUSE, estimate_cells
from ldpstream.pipelines.rounds import Rounds
from ldpstream.pipelines.stream import run_stream
from ldpstream.schemas.records import Estimate
from ldpstream.storage.sources import Source
from ldpstream.storage.state import State


def follow(rounds: Rounds, source: str, key: str | None, options: PipelineOptions, detach: bool) -> None:
    """Run a stream until it is done or is told to stop."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    printer = _Printer(rounds, source)
    try:
        run_stream(rounds, key, options, printer, detach)
    except KeyboardInterrupt:
        terminal.say("Stopped. The same command goes on from here.")
    finally:
        printer.flush()


class _Printer:
    """Prints a line for each closed epoch, with the rows that were set aside since the last."""

    def __init__(self, rounds: Rounds, source: str) -> None:
        self._rounds, self._source = rounds, source.partition("?")[0]
        self._set_aside: Counter[str] = Counter()
        self._problems: set[str] = set()
        self._has_rows = False

    def started(self, state: State) -> None:
        lateness = self._rounds.patience.lateness
        terminal.say(
            f"Following {self._source}: {state.closed} of {self._rounds.study.epochs.count} epochs are closed. "
            f"Allowed lateness is {lateness.total_seconds():g} s. Ctrl-C stops, and loses nothing."
        )
        self._has_rows = state.has_rows
        if state.key_file and not state.runs:
            terminal.warn(KEY_REUSE)

    def closed(self, rows: Sequence[Estimate]) -> None:
        for row in rows:
            first, *bounds = estimate_cells(self._rounds.study, row)
            interval = f" ({bounds[0]} to {bounds[1]})" if any(bounds) else ""
            notes = [f"{first}{interval}", "updated" * row.updated, row.status * (row.status != "ok")]
            terminal.say(f"Epoch {row.epoch}: {', '.join(filter(None, notes)) or 'no leaders'}")
        if rows:
            self._problems.clear()
            self.flush()

    def read(self, sources: Sequence[Source]) -> None:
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
            terminal.say(f"Rows set aside: {counts}. See {self._rounds.out}/private/rejected/.")
            self._set_aside.clear()
