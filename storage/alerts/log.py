"""Every alert that has fired or ended. It is committed with the epochs that showed it, and published as alerts.csv."""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal, NamedTuple

from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.public_tables import csv_table

_COLUMNS = ("metric", "segment", "what", "rule", "state", "estimate", "low", "high", "message")


class Subject(NamedTuple):
    """What an alert is about. For each, one is firing at a time."""

    metric: str
    segment: str
    what: str
    rule: str


@dataclass(frozen=True)
class AlertEvent:
    """An alert that fires, or is over, as an epoch closes."""

    epoch: int
    metric: str
    segment: str
    what: str
    rule: str
    state: Literal["firing", "over"]
    message: str
    webhooks: tuple[str, ...]
    """The names of environment variables."""
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    before: float | None = None
    """For a change, the value that it began from."""

    @property
    def subject(self) -> Subject:
        """What it is about."""
        return Subject(self.metric, self.segment, self.what, self.rule)


@dataclass(frozen=True)
class AlertLog:
    """A study's alerts so far."""

    events: list[AlertEvent] = field(default_factory=list)
    """In order. It is only ever added to, so a webhook's progress is a place in it."""
    absences: dict[str, int] = field(default_factory=dict)
    """By metric and segment of a firing alert, for how many epochs in a row that segment has had no users."""

    @property
    def latest(self) -> dict[Subject, AlertEvent]:
        """The last event of each subject."""
        return {event.subject: event for event in self.events}

    @property
    def firing(self) -> list[AlertEvent]:
        """The alerts that are not over."""
        return [event for event in self.latest.values() if event.state == "firing"]

    def table(self, epochs: Epochs) -> bytes:
        """Return the contents of alerts.csv."""
        rows = ([each.epoch, epochs.start_of(each.epoch), *attrgetter(*_COLUMNS)(each)] for each in self.events)
        return csv_table(["epoch", "start", *_COLUMNS], rows)
