"""The checks that an epoch must pass before it closes. `run`, `stream` and the transforms all close epochs by these."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise, starmap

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
        found, returning, earlier = cls(), ReturningUsers(users), dict[int, Counts]()
        firsts = sorted({each.first for each in study.questions})
        for edition in starmap(range, pairwise([*firsts, study.epochs.last + 1])):
            epochs = sorted(epoch for epoch in {*turnout, *cells.by_epoch} if epoch in edition)
            asked = study.as_of(edition.start) if epochs else study
            for epoch in epochs:
                counts = cells.by_epoch.get(epoch, {})
                if epoch > closed and turnout.get(epoch):
                    stops = [
                        *returning.stops(asked, epoch),
                        *emptied_columns(asked, epoch, counts, [*earlier.values()]),
                    ]
                    signs = [*returning.warnings(asked, epoch), *surge_warnings(asked, turnout, epoch)]
                    alike = [each for other, each in earlier.items() if other in edition]
                    if stops:
                        found.stops[epoch] = " ".join(stops)
                    elif signs := [*signs, *(cell_warnings(asked, epoch, counts, alike) if counts else ())]:
                        found.warnings[epoch] = signs
                if counts and epoch not in found.stops:
                    earlier = dict([*earlier.items(), (epoch, counts)][-EPOCHS_COMPARED:])
            if epochs and closed < edition.start:
                try:  # messages come a few at a time, so no batch of them may have shown it
                    require_matches(asked, cells.within(edition).total)
                except InputError as error:
                    found.stops[edition.start] = " ".join(str(error).splitlines())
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
