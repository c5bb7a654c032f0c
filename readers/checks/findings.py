"""The checks that an epoch must pass before it closes. `run`, `stream` and the transforms all close epochs by these."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.mismatches import Counts, cell_warnings, emptied_columns, require_matches
from ldpstream.readers.checks.population import EPOCHS_COMPARED, ReturningUsers, surge_warnings
from ldpstream.readers.sums.cell_counts import CellCounts
from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Study

_MOST_SAID = 10


@dataclass(frozen=True)
class Findings:
    """What looks wrong in some epochs, by epoch. For the operator's eyes only."""

    stops: dict[int, str] = field(default_factory=dict)
    """Why each may not close."""
    warnings: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, closed: int, users: Turnout, turnout: Mapping[int, int], cells: CellCounts) -> "Findings":
        """Check the epochs after `closed`, given the sketches and counts of those and of the latest closed ones."""
        found, returning, earlier = cls(), ReturningUsers(users), list[Counts]()
        for epoch in sorted({*turnout, *cells.by_epoch}):
            counts = cells.by_epoch.get(epoch, {})
            if epoch > closed and turnout.get(epoch):
                stops = [*returning.stops(study, epoch), *emptied_columns(study, epoch, counts, earlier)]
                signs = [*returning.warnings(study, epoch), *surge_warnings(study, turnout, epoch)]
                if stops:
                    found.stops[epoch] = " ".join(stops)
                elif signs := [*signs, *(cell_warnings(study, epoch, counts, earlier) if counts else ())]:
                    found.warnings[epoch] = signs
            if counts and epoch not in found.stops:
                earlier = [*earlier, counts][-EPOCHS_COMPARED:]
        if not closed:
            try:  # messages come a few at a time, so no batch of them may have shown it
                require_matches(study, cells.total)
            except InputError as error:
                found.stops[1] = " ".join(str(error).splitlines())
        return found

    def first_stop(self, until: int) -> int | None:
        """Return the first epoch through `until` that may not close."""
        return min((epoch for epoch in self.stops if epoch <= until), default=None)

    def require_none_through(self, until: int) -> None:
        """Raise `InputError` if any epoch through `until` may not close."""
        if (epoch := self.first_stop(until)) is not None:
            raise InputError(f"{self.stops[epoch]} Nothing was closed, and nothing of this input was kept.")

    def since(self, epoch: int) -> "Findings":
        """Return the findings of an epoch, and of those after it."""
        stops = {later: stop for later, stop in self.stops.items() if later >= epoch}
        return Findings(stops, {later: own for later, own in self.warnings.items() if later >= epoch})

    def in_words(self, epochs: Iterable[int] | None = None) -> list[str]:
        """Return what was found in some epochs, or in all. Of many findings, those that came first."""
        chosen = sorted({*self.stops, *self.warnings}) if epochs is None else epochs
        lines = [line for each in chosen for line in (self.stops.get(each), *self.warnings.get(each, ())) if line]
        more = [f"There are {len(lines) - _MOST_SAID:,} more such warnings."] if lines[_MOST_SAID:] else []
        return lines[:_MOST_SAID] + more
