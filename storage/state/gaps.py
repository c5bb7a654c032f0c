"""Waits for the rows of gaps: epochs that later input has passed although some of their own seem to be missing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby

from ldpstream.schemas.study import Study
from ldpstream.storage.state.expected_turnout import find_gaps

_MOST_SPANS = 10


@dataclass(frozen=True)
class Gaps:
    """The open epochs that are gaps. Times are Unix seconds."""

    since: dict[int, float] = field(default_factory=dict)
    """When each first would have closed or, if that is later, when it ends."""
    hold: float = 0.0
    """For how long each is waited for."""

    def updated(self, study: Study, turnout: Mapping[int, int], due: range, now: float) -> "Gaps":
        """Return the gaps among the epochs that would close now. Later ones keep their time."""
        if not study.hold_gaps:
            return Gaps()
        found = find_gaps(study.epochs, turnout, due)
        ends = {epoch: 0 if study.epochs.rounds else study.epochs.edges[epoch] / 10**6 for epoch in found}
        since = {epoch: self.since.get(epoch, max(now, end)) for epoch, end in ends.items()}
        return Gaps(since | self.after(max(due.start, due.stop) - 1).since, study.hold_gaps.total_seconds())

    def after(self, epoch: int) -> "Gaps":
        """Return the gaps after an epoch."""
        return Gaps({later: since for later, since in self.since.items() if later > epoch}, self.hold)

    def first_held(self, now: float) -> int | None:
        """Return the first gap that is still waited for."""
        return min((epoch for epoch, since in self.since.items() if now < since + self.hold), default=None)

    def why_held(self, now: float) -> str | None:
        """Return what is waited for, and until when."""
        if (epoch := self.first_held(now)) is None:
            return None
        end = datetime.fromtimestamp(self.since[epoch] + self.hold, UTC)
        return (
            f"Epoch {epoch} has no users, or far fewer than usual, so input.hold_gaps waits for its rows "
            f"until {end:%Y-%m-%d %H:%M:%S} UTC. `ldpstream run` with --until {epoch} closes it as it is."
        )


def gap_warnings(study: Study, turnout: Mapping[int, int], closing: range) -> list[str]:
    """Return what to say when epochs close although they are gaps."""
    if not (gaps := find_gaps(study.epochs, turnout, closing)):
        return []
    advice = "" if study.hold_gaps else ' To wait for such rows, set input.hold_gaps, for example to "3d".'
    which = f"{'epochs' if len(gaps) > 1 else 'epoch'} {_spans(gaps)}"
    return [f"Closing with no users, or far fewer than usual: {which}. Rows that come later are skipped.{advice}"]


def _spans(epochs: Iterable[int]) -> str:
    """Return some rising epochs in words, such as "3, 7 to 9"."""
    runs = [[epoch for _, epoch in run] for _, run in groupby(enumerate(epochs), lambda pair: pair[1] - pair[0])]
    texts = [f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return ", ".join(texts[:_MOST_SPANS]) + (" and more" if texts[_MOST_SPANS:] else "")
