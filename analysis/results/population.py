"""Tells whether a listed change came with a change in how many users were active, which may be all that happened."""

from collections.abc import Mapping
from statistics import median

EPOCHS_BEFORE = 7
_CHANGED, _FEWEST = 1.3, 100
"""A number of users has changed if it is this many times as large or as small, and by at least so many."""


def population_note(active: Mapping[int, int], epoch: int) -> str:
    """Return a sentence if an epoch has far more or fewer users than the week before it, or than the last epoch.

    `active` has one metric's number of active users, by epoch. Those are public.
    """
    earlier = [users for each in range(epoch - EPOCHS_BEFORE, epoch) if (users := active.get(each))]
    now = active.get(epoch, 0)
    for before in (median(earlier), earlier[-1]) if earlier and now else ():
        if max(now / before, before / now) >= _CHANGED and abs(now - before) >= _FEWEST:
            return (
                f"The population changed with it, from about {before:,.0f} active users to {now:,}, so this may be a "
                "change in who came."
            )
    return ""
