"""Where a study stands, from its output folder alone. For the operator's eyes only."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.segments import FEWEST_USERS, MOST_VALUES
from ldpstream.protocol.statistics.sufficiency import RECENT_EPOCHS, Sufficiency, advice_on_answers
from ldpstream.protocol.wording import counted
from ldpstream.readers.checks.warnings import turnout_warnings
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.public_study import PublicStudy
from ldpstream.schemas.records import sufficiency_of
from ldpstream.storage.alerts.log import AlertEvent
from ldpstream.storage.alerts.webhooks import POSTED, Posted
from ldpstream.storage.files import Files
from ldpstream.storage.folder import PROBLEMS, PrivateFolder, committed_state
from ldpstream.storage.state.state import State

_EPOCHS_OF_GRACE = 2
"""With a file for each epoch, one closes when the file of the next has come, and that may take another."""
_SECONDS_OF_GRACE = 60


@dataclass(frozen=True)
class OpenEpoch:
    """An epoch that has rows, and is not closed."""

    epoch: int
    users: int
    rows: int


@dataclass(frozen=True)
class Status:
    """What `ldpstream status` shows."""

    name: str
    epochs: int | None
    """None if the study has no end."""
    closed: int
    finished: bool
    waiting_for: str | None
    """What holds the next epoch open."""
    open_epochs: list[OpenEpoch]
    turnout: dict[int, int]
    """About how many users each closed epoch had. An adaptive study keeps only the latest."""
    files_taken: int
    open_files: list[str]
    withdrawn_files: list[str]
    late_rows: int
    warnings: list[str]
    problems: list[str]
    """What needs the operator."""
    answers: list[Sufficiency]
    """Of each metric that has had users lately."""
    advice: list[str]
    """Which metrics' figures mean little, and what to do. That is no problem of the job's."""
    small_segments: list[str]


@dataclass(frozen=True)
class Samples:
    """What a study's latest figures rest on, and its alerts. `run`, `stream` and `status` all say this."""

    answers: list[Sufficiency]
    advice: list[str]
    """Which metrics' figures mean little, and what to do."""
    small_segments: dict[str, str]
    """By column, a sentence on its values that were too small to be published."""
    alerts: list[AlertEvent]
    """All that have ever fired or ended."""
    unposted: list[str]
    """A sentence for each webhook that has not taken its alerts."""

    @classmethod
    def of(cls, state: State, folder: PrivateFolder) -> "Samples":
        """Return those of a state's latest epochs."""
        plan, rows = state.plan, state.estimates
        with suppress(InputError, FileNotFoundError):  # a later commit has swept the archive: go by the rest
            rows = state.archive.rows_after(state.closed - RECENT_EPOCHS, state.epochs, folder.store) + rows
        # The dictionaries are not in the state, and do not bear on a statistic's name or range.
        public = PublicStudy(
            state.terms, plan, None, (None,) * (len(plan.per_metric) - 1), amendments=tuple(state.amendments)
        )
        names, answers = [keys["name"] for keys in public.metrics], list[Sufficiency]()
        for name, statistic, its in zip(names, public.statistics, plan.per_metric, strict=True):
            own = [row for row in rows if row.metric in (name, "") and not row.segment and state.closed in its.in_force]
            answers += filter(None, [sufficiency_of(name, statistic, plan, own)])
        advice, alerts = advice_on_answers(answers, plan.at(state.closed)), state.alerts.events
        unposted = Posted.read(folder.text(POSTED)).problems(alerts) if alerts else []
        return cls(answers, advice, _small_segments(state, names), alerts, unposted)


def _small_segments(state: State, names: list[str]) -> dict[str, str]:
    counts = defaultdict(list)
    for each in state.small_segments:
        metric = f" for {names[each.metric]}" if len(names) > 1 else ""
        counts[each.column].append(f"{counted(each.values, 'value')} with {counted(each.users, 'user')}{metric}")
    return {
        column: f"Segments of {column} that were too small to be published in epoch {state.closed}, and count as "
        f"`other`: {', '.join(own)}. Unless [segments] lists it, a value needs {FEWEST_USERS} of a metric's users, and "
        f"a place among the {MOST_VALUES} largest."
        for column, own in counts.items()
    }


def read_status(files: Files, root: str, now: datetime) -> Status:
    """Return the status of the last commit. It takes no lock, so a job may be running."""
    state = committed_state(files, root)
    terms, epochs = state.terms, state.epochs
    finished, rows = state.closed == epochs.last, state.rows_by_open_epoch
    held = state.gaps.why_held(now.timestamp())
    reported = files.read(f"{root.rstrip('/')}/{PROBLEMS}")
    problems = [*filter(None, [held]), *(reported.content.decode(errors="replace").splitlines() if reported else [])]
    problems += state.findings.in_words()
    samples = Samples.of(state, PrivateFolder(files, root, state.plan.fingerprint))
    alerts = [*(event.message for event in state.alerts.firing), *samples.unposted]
    return Status(
        name=terms["name"],
        epochs=epochs.count,
        closed=state.closed,
        finished=finished,
        waiting_for=None if finished else held or _waiting_for(state, epochs, now),
        open_epochs=[OpenEpoch(epoch, users, rows.get(epoch, 0)) for epoch, users in state.open_turnout.items()],
        turnout=state.past_turnout,
        files_taken=len(state.known),
        open_files=[source.path for source in state.open_files],
        withdrawn_files=list(state.withdrawn),
        late_rows=state.late_rows,
        warnings=turnout_warnings(state.turnout, terms),
        problems=alerts + (state.findings.in_words() if finished else problems + _faults(state, epochs, now)),
        answers=samples.answers,
        advice=samples.advice,
        small_segments=list(samples.small_segments.values()),
    )


def _waiting_for(state: State, epochs: Epochs, now: datetime) -> str:
    epoch, end = state.closed + 1, epochs.start_of(state.closed + 2)
    if isinstance(end, datetime) and now < end:
        return f"Epoch {epoch} ends at {end:%Y-%m-%d %H:%M:%S} UTC."
    if deadline := _deadline(state):
        return f"Epoch {epoch} is provisional until {datetime.fromtimestamp(deadline, UTC):%Y-%m-%d %H:%M:%S} UTC."
    if not state.key_check:
        return f"Epoch {epoch} closes when the collector has taken its votes and its estimates."
    if state.complete_through(epochs, now) >= epoch:
        return f"Epoch {epoch} is complete, and closes with the next run, or when a stream's lateness has passed."
    return f"Epoch {epoch} may be partial: no input has reached a later one. `run --until {epoch}` closes it."


def _deadline(state: State) -> float:
    """Return until when devices may report on the next epoch, or 0."""
    return next((each.deadline for each in state.collection.open_epochs), 0.0) if state.collection else 0.0


def _faults(state: State, epochs: Epochs, now: datetime) -> list[str]:
    """Return what shows that a study is behind its clock, or that its last epoch went wrong."""
    faults = []
    if not epochs.rounds:
        length = epochs.shortest.total_seconds()
        is_due = now.timestamp() > _deadline(state) + _SECONDS_OF_GRACE
        if is_due and epochs.last_ended(now.timestamp() - _EPOCHS_OF_GRACE * length - _SECONDS_OF_GRACE) > state.closed:
            behind = epochs.last_ended(now.timestamp()) - state.closed
            faults.append(f"Epochs that have ended but are not closed: {behind:,}. Is input still being taken?")
    wholes = (row for row in state.estimates if row.epoch == state.closed and not row.segment)
    if last := next((row for row in wholes if row.status != "ok"), None):
        metric = f" for {last.metric}" if last.metric else ""
        faults.append(f"The last closed epoch, {last.epoch}, has the status {last.status}{metric}.")
    return faults
