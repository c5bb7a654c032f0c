"""What `stream` and `tally` print as they go."""

import re
import signal
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from ldpstream.cli import terminal
from ldpstream.cli.views.run import FINISHED
from ldpstream.cli.views.wording.estimates import advice_on_figures, in_words, note_on, rows_before, show_changes
from ldpstream.cli.views.wording.metrics import clamping, if_named
from ldpstream.cli.views.wording.units import epoch_defined
from ldpstream.protocol.wording import counted
from ldpstream.readers import counters
from ldpstream.readers.checks.counts import Totals
from ldpstream.readers.checks.warnings import (
    counter_warnings,
    dictionary_warnings,
    late_warnings,
    missing_value_warnings,
    turnout_warnings,
)
from ldpstream.schemas.records import Estimate
from ldpstream.schemas.study import Study
from ldpstream.storage.folder import PrivateFolder
from ldpstream.storage.keys import KEY_RULE
from ldpstream.storage.state.gaps import gap_warnings
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.status import Samples
from ldpstream.transforms.files.beam_files import durable_files, locate

_OF_ONE_ATTEMPT = re.compile(r"\d+ ?(ms|bytes|more|identical)\b|0x[0-9a-f]+")
"""What clients' messages say of one attempt, such as how far a download got. The fault is the same without it."""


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
        """What has been warned of since an epoch last closed."""
        self._counters_warned: set[str] = set()
        self._epochs_warned_of: set[int] = set()
        self._has_rows = False
        self._closed = self._late_rows = 0
        """As they were when they were last warned of."""
        self._has_listed_change = False
        self._scarce: set[tuple[str, bool]] = set()
        self._told: set[tuple[str, str]] = set()
        """The metrics and columns that advice has been given on. It may hold for months, so it is given once."""

    def started(self, state: State) -> None:
        """Say where the study stands."""
        terminal.say(
            epoch_defined(self._study.epochs),
            f"Following {self._source}: {terminal.out_of(state.closed, self._study.epochs.count)} epochs are closed. "
            f"Allowed lateness is {self._lateness.total_seconds():g} s. Ctrl-C stops, and loses nothing.",
        )
        terminal.say(*clamping(self._study))
        self._has_rows, self._closed, self._late_rows = state.has_rows, state.closed, state.late_rows
        if state.closed == self._study.epochs.count:
            terminal.say(FINISHED)
        if state.repeats_noise:
            terminal.warn(KEY_RULE)

    def closed(self, rows: Sequence[Estimate]) -> None:
        """Print everyone's estimates for some epochs that have closed, and their changes."""
        for row in (row for row in rows if not row.segment):
            notes = [in_words(self._study, row), note_on(row)]
            metric = if_named(self._study, f", {row.metric}")
            figures = ", ".join(filter(None, notes)) or "no item stands out"
            answers = f"; {counted(row.reports, 'answer')}" if row.active else ""
            terminal.say(f"Epoch {row.epoch}{metric}: {figures}{answers}")
        earlier = rows_before(self._out, self._study, rows)
        self._has_listed_change |= show_changes(self._study, rows, earlier, with_error_rate=not self._has_listed_change)
        if rows:
            self._tell_of_figures(rows)
            self._problems.clear()
            self.flush()
            if rows[-1].epoch == self._study.epochs.count:
                terminal.say(FINISHED)

    def _tell_of_figures(self, rows: Sequence[Estimate]) -> None:
        """Give any alerts. Say, if it is news, that figures mean little or pass an edge, or that segments are small."""
        folder = PrivateFolder(durable_files(self._out), locate(self._out), self._study.fingerprint)
        samples = Samples.of(folder.refreshed(), folder)
        terminal.say(*(each.message for each in samples.alerts if rows[0].epoch <= each.epoch <= rows[-1].epoch))
        terminal.warn(*samples.unposted)
        scarce = {(each.metric, each.is_past_horizon) for each in samples.answers if each.means_little}
        if scarce - self._scarce:
            terminal.explain(*samples.advice)
        self._scarce |= scarce
        by_subject = {"column": samples.small_segments, "metric": advice_on_figures(self._study, rows)}
        for subject, sentences in by_subject.items():
            terminal.explain(*(each for name, each in sentences.items() if (subject, name) not in self._told))
            self._told |= {(subject, name) for name in sentences}

    def read(self, sources: Sequence[InputRecord], state: State) -> None:
        """Take note of some input that was read, and warn of anything in it that is new."""
        counts = sum((Counter(source.remarks) for source in sources or state.pending), state.identity.remarks)
        if first_seen := set(counts) - self._counters_warned:
            self._counters_warned |= first_seen
            new = {name: n for name, n in counts.items() if name in first_seen or name.startswith(counters.ID_SPELLING)}
            terminal.warn(*counter_warnings(new, self._study.input))
        for metric in self._study.all_metrics:
            counter = counters.of_metric(counters.NO_VALUE, metric.name)
            if counter in first_seen:
                terminal.warn(*missing_value_warnings(self._study, metric, counts[counter]))
        for source in sources:
            self._set_aside += Counter(source.rejected) + Counter({"outside the study": source.outside})
            self._has_rows |= bool(source.rows)
        if self._set_aside and not self._has_rows:
            self.troubled(f"No row so far is usable ({', '.join(self._set_aside)}). Check [input] and [epochs].")
        self._watch(sources, state)

    def _watch(self, sources: Sequence[InputRecord], state: State) -> None:
        """Warn of late rows and gaps and, at the start, of a dictionary or a turnout that does not fit the study."""
        study, turnout = self._study, state.turnout
        if late := late_warnings(state.late_rows - self._late_rows, turnout):
            self._once("late", late)
            self._late_rows = state.late_rows
        if not self._closed:
            self._once("dictionary", dictionary_warnings(Totals.of(sources if state.closed else state.pending), study))
        if not self._closed and (state.closed or len(turnout) > 1):
            self._once("turnout", turnout_warnings(turnout, study.terms))
        terminal.warn(*gap_warnings(study, turnout, range(self._closed + 1, state.closed + 1)))
        self._tell_of_findings(state)
        self._closed = state.closed
        if held := state.gaps.why_held(time.time()):
            self._once(held, [held])

    def _tell_of_findings(self, state: State) -> None:
        """Warn of what looks wrong in an epoch, once. Its figures change as more of its rows come."""
        for epoch, stop in state.findings.stops.items():
            self._once(f"stop {epoch}", [f"{stop} Until then, no epoch from this one on closes."])
        for epoch in sorted(state.findings.warnings.keys() - self._epochs_warned_of):
            terminal.warn(*state.findings.warnings[epoch])
        self._epochs_warned_of = set(state.findings.warnings)

    def _once(self, subject: str, warnings: Sequence[str]) -> None:
        """Warn, unless this was spoken of since an epoch last closed."""
        if warnings and subject not in self._problems:
            self._problems.add(subject)
            terminal.warn(*warnings)

    def troubled(self, problem: str) -> None:
        """Warn of something that keeps epochs from closing, once."""
        self._once(_OF_ONE_ATTEMPT.sub("", problem), [f"{problem} No epoch closes meanwhile."])

    def flush(self) -> None:
        """Print how many rows were set aside since that was last printed."""
        if self._set_aside:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in self._set_aside.most_common())
            terminal.say(f"Rows set aside: {counts}. See {self._out}/private/rejected/.")
            self._set_aside.clear()
