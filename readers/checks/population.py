"""Finds where an epoch's users are not the usual ones: too many of them, or too few who have been seen before.

All of it goes by ids and times alone. If an export gives the same people new ids, each gets a second ε, so that is a
stop. Ids that flood in, such as those of bots, cost nobody's privacy but move the estimate, so that is a warning.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache
from statistics import median

from ldpstream.readers.sums.turnout import Turnout
from ldpstream.schemas.study import Study

WINDOW = 7
"""A user is *returning* if it was in any of this many earlier epochs with users. A week takes in weekend users."""
EPOCHS_COMPARED = 2 * WINDOW
"""So this many closed epochs' sketches are kept: the usual share of returning users is judged by a window of them."""
_COLLAPSE, _FALL = 0.25, 0.6
"""A share of returning users is a stop below the first part of the usual share, and a warning below the second."""
_FEWEST_EXPECTED, _CHANCE = 20, 4
"""A fall counts only if so many returning users were to be expected in the sample, and it is so many deviations."""
_SURGE, _FEWEST_EARLIER = 1.5, 3
"""A surge is this many times the most users of any epoch in the week before, of which there must be so many."""


class ReturningUsers:
    """Compares each epoch's share of returning users with the usual one, given a sketch of each epoch's users.

    The share is of the epoch's users or, if it has more than usual, of the usual number: newcomers hide nobody.
    """

    def __init__(self, users: Turnout) -> None:
        self._users, self._counts = users, users.counts
        self._epochs = sorted(self._counts)
        self._places = {epoch: place for place, epoch in enumerate(self._epochs)}
        self._share = cache(self._measured)

    def stops(self, study: Study, epoch: int) -> Iterator[str]:
        """Yield a stop if an epoch's ids are nearly all new.

        If ids changed in the middle of an epoch, that one has both kinds, and the next seems to have returning users.
        So the next is also compared with those before this one.
        """
        place = self._places.get(epoch)
        if place is None or {epoch - 1, epoch} & {*study.input.new_users_in}:
            return
        fall = self._fall(place, 1, _COLLAPSE)
        if not fall and epoch + 1 not in study.input.new_users_in and not self._fall(place + 1, 1, _COLLAPSE):
            fall = self._fall(place + 1, 2, _COLLAPSE)
        if fall:
            yield (
                f"From epoch {epoch} on, about {fall[0]:.0%} of the users have been seen before, and usually "
                f"{fall[1]:.0%} have. Have the ids in {study.input.user!r} changed, as with a new hash or salt? Then "
                "everyone would spend ε twice: give the events again with the old ids, and --withdraw any file of new "
                "ones that was taken. If they are indeed other people, "
                f"set input.new_users_in = {[*study.input.new_users_in, epoch]}."
            )

    def warnings(self, study: Study, epoch: int) -> Iterator[str]:
        """Yield a warning if many of an epoch's ids are new, as when those of one platform have changed."""
        place = self._places.get(epoch)
        if place is not None and epoch not in study.input.new_users_in and (fall := self._fall(place, 1, _FALL)):
            yield (
                f"In epoch {epoch}, about {fall[0]:.0%} of the users have been seen before, and usually {fall[1]:.0%} "
                f"have. If some people's ids in {study.input.user!r} have changed, each of them spends ε twice."
            )

    def _fall(self, place: int, lag: int, part: float) -> tuple[float, float] | None:
        """Return an epoch's share and the usual one, if it is below a part of that by more than chance explains."""
        earlier = range(max(lag, place - lag + 1 - WINDOW), place - lag + 1)
        if place >= len(self._epochs) or not earlier:
            return None
        (share, sample), usual = self._share(place, lag), median(self._share(each, lag)[0] for each in earlier)
        expected = usual * sample
        is_clear = expected >= _FEWEST_EXPECTED and share * sample < expected - _CHANCE * math.sqrt(expected)
        return (share, usual) if is_clear and share < part * usual else None

    def _measured(self, place: int, lag: int) -> tuple[float, float]:
        """Return the share of an epoch's users seen `lag` or more epochs before, and the size of the sample for it."""
        epoch, earlier = self._epochs[place], self._epochs[max(0, place - lag + 1 - WINDOW) : place - lag + 1]
        returning, sampled = self._users.returning(epoch, earlier)
        sample = sampled * min(1, median(self._counts[each] for each in earlier) / self._counts[epoch])
        return min(1.0, returning / sample) if sample else 0.0, sample


def surge_warnings(study: Study, turnout: Mapping[int, int], epoch: int) -> Iterator[str]:
    """Yield a warning if an epoch has far more users than any of the week before it."""
    in_a_day = math.ceil(study.epochs.in_a_day or 1)
    earlier = [users for each in range(epoch - WINDOW * in_a_day, epoch) if (users := turnout.get(each))]
    if len(earlier) < max(_FEWEST_EARLIER, in_a_day):
        return
    users, most = turnout.get(epoch, 0), max(earlier)
    if users > _SURGE * most + _CHANCE * math.sqrt(most):
        yield (
            f"Epoch {epoch} has about {users:,} users, {users / median(earlier):.1f} times the usual number. If the "
            "new ones are bots, or ids that last for one event, they move its estimate: leave them out of the export."
        )
