"""The parts of a collector that depend on the kind of study: its `ReportRules`, its `Timeline` and its `Exchange`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, Protocol, TypeVar

from pydantic import TypeAdapter

from ldpstream.protocol.messages import Tally
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import BULLETIN_FILE
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import KeptMessages
from ldpstream.storage.folder import Folder
from ldpstream.storage.state.inputs import Cursor
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import ClosingFile

Refusal = Literal["another study", "closed", "impossible value", "not called", "not open yet"]
Refusals = list[Refusal | None]
"""For each of some reports, why it cannot count, or None if it can."""
_Bulletin = TypeVar("_Bulletin")


class ReportRules(Protocol):
    """How one study's reports are checked, stored and counted. A database and a Beam job go by the same rules."""

    one: TypeAdapter[Any]
    many: TypeAdapter[Any]
    """These parse a report, and an array of them."""
    row_type: Any
    """The named tuple that a report is kept as. It has an `epoch` and a `user`."""
    table: str
    insert: str
    """The SQL that adds a row to that table. It must keep the same rows as `first_rows` does."""

    def refusals(self, bulletin: Any, reports: Sequence[Any]) -> Refusals:
        """Return why each report cannot count under a bulletin. Whatever passes must be safe to count."""

    def row(self, report: Any) -> Any:
        """Return the row of a report that was not refused."""

    def first_rows(self, rows: Sequence[Any]) -> list[Any]:
        """Return the rows that count, sorted, given all in the order in which they came. A repeat counts once."""

    def epochs(self, bulletin: Any) -> list[int]:
        """Return the epochs for which a bulletin takes reports."""

    def tallies(self, rows: Sequence[Any], parts: int) -> Iterable[Tally]:
        """Return a tally for each epoch and metric, of one of several parts of the rows that count."""

    def messages(self, bulletin: Any, rows: Iterable[Any]) -> KeptMessages:
        """Return the messages to publish for --keep-reports, given rows that count, in the order of their epochs."""


def accepted(reports: Sequence[Any], refusals: Refusals) -> list[Any]:
    """Return the reports that were not refused."""
    return [report for report, refusal in zip(reports, refusals, strict=True) if not refusal]


@dataclass(frozen=True)
class Count:
    """The tallies of the reports that have come for the epochs that are not closed."""

    tallies: list[Tally]
    written: list[ClosingFile] = field(default_factory=list)
    """The messages of the epochs that are being closed, if they are kept."""
    cursors: dict[str, Cursor] = field(default_factory=dict)
    """Where a topic of reports ended."""


class ReportCounter(Protocol):
    """Where reports are kept: a collector's database, or a topic."""

    def count(self, bulletin: Any, closing: int, state: State) -> Count:
        """Count the reports that a bulletin allowed. For the epochs through `closing`, this count is final."""


@dataclass
class Timeline(ABC, Generic[_Bulletin]):
    """Takes a study through its epochs by the clock: it counts reports, closes epochs, and posts the bulletin."""

    study: Study
    folder: Folder
    state: State
    counter: ReportCounter
    clock: Callable[[], float]
    _posted: _Bulletin | None = field(default=None, init=False)
    """The latest bulletin, unless this has just started or has failed since."""

    @property
    def is_done(self) -> bool:
        """Whether the study's last epoch is closed and published."""
        return self._posted is not None and self.state.closed == self.state.plan.epochs

    def advance(self) -> _Bulletin:
        """Do what is due, and return the bulletin, which is then public. After a fault, call it again."""
        now, posted, self._posted = self.clock(), self._posted, None
        if posted is None:
            # A commit that failed may have failed after the state was replaced.
            self.state = self.folder.state() or self.state
            self.folder.publish(self.state)
        self._posted = self._advance(posted, now)
        return self._posted

    @abstractmethod
    def _advance(self, posted: _Bulletin | None, now: float) -> _Bulletin:
        """Do what is due, and return `posted` if it still holds. Otherwise `_post` a new bulletin."""

    def _post(self, bulletin: _Bulletin) -> _Bulletin:
        self.folder.put(f"public/{BULLETIN_FILE}", to_json(bulletin).encode())
        return bulletin


@dataclass(frozen=True)
class Served:
    """A bulletin as it is served: the same bytes for everyone, with a tag for caches, from one time until another."""

    bulletin: object
    body: bytes
    tag: str
    since: float = -math.inf
    until: float = math.inf


class Exchange(Protocol):
    """How a collector and its devices exchange bulletins and reports, in one study."""

    plan: Plan
    rules: ReportRules
    version: str
    """The first part of the routes."""
    bulletin_type: type[Any]
    heartbeat: float | None
    """Where downtime moves the deadlines, the seconds between two signs that reports can be taken. Otherwise None."""
    tally_lag: float
    """Seconds by which `ldpstream tally` runs behind the clock, for forwarded reports to land and clocks to differ."""
    tally_wait: float
    """Seconds that it waits before a final count, for every collector to see the latest bulletin."""

    def timeline(
        self, folder: Folder, state: State, counter: ReportCounter, clock: Callable[[], float]
    ) -> Timeline[Any]:
        """Return the study's timeline, going on from a state."""

    def served(self, bulletin: Any, now: float) -> Served:
        """Return a bulletin as devices get it now."""

    def progress(self, bulletin: Any) -> tuple[int, tuple[str, str, int]]:
        """Return the number of closed epochs, and the name, the help and the value of one more gauge for operators."""

    def before_forwarding(self, bulletin: Any, read_plan: Callable[[], Plan], now: float) -> Any:
        """Return the bulletin that a forwarding collector goes by, given the latest from `ldpstream tally`."""

    def after_forwarding(self, bulletin: Any, read_latest: Callable[[], Any], now: float) -> Any:
        """Return a bulletin such that any report it allows, and that has just reached the topic, is sure to count.

        Raises `Unreachable` if there is none.
        """
