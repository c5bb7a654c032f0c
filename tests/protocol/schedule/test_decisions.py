"""A search by look-aheads must find the decisions that a scheduler takes epoch by epoch."""

import itertools
from dataclasses import replace

import pytest

from ldpstream.protocol.messages import Bulletin, TalliesByEpoch, bulletins_of
from ldpstream.protocol.schedule.decisions import Decisions
from ldpstream.protocol.schedule.schedulers import scheduler_for
from support import worlds
from support.tallies import adaptive_plan, jumps, votes_of

EPOCHS = 40
TUNED = worlds.study(EPOCHS, users=50_000, expect={"changes": 2, "smallest_change": 0.3}).plan()


@pytest.mark.parametrize("plan", [TUNED, adaptive_plan(EPOCHS)], ids=["tuned", "adaptive"])
@pytest.mark.parametrize(("closed", "until"), [(0, EPOCHS), (0, 7), (7, 30), (31, 32)])
def test_each_look_ahead_finds_the_next_decision_and_nothing_after_it_is_read(plan, closed, until):
    tallies, _, bulletins = jumps(7, 8, 25, 35).run(plan)
    steps = itertools.pairwise([Bulletin(0), *bulletins])
    decided = [after for last, after in steps if after != replace(last, epoch=after.epoch)]
    expected = [bulletin for bulletin in decided if closed < bulletin.epoch <= until]
    scheduler = scheduler_for(plan)
    for tally in tallies[:closed]:
        scheduler.end_epoch(tally)

    found = Decisions.none_yet(scheduler.bulletin, scheduler.snapshot())
    for number, bulletin in enumerate(expected):
        assert not found.is_complete
        assert found.most_left(plan, until) >= len(expected) - number
        # What users send after a decision that they have not heard of is false.
        false = [replace(tally, votes=votes_of(plan, 1000, 1.0)) for tally in tallies[bulletin.epoch :]]
        found = found.with_next(plan, TalliesByEpoch([*tallies[: bulletin.epoch], *false], 0), until)
        assert found.settled == bulletin.epoch
    assert found.is_complete or found.settled < until
    found = found.with_next(plan, TalliesByEpoch(tallies, 0), until)
    assert (found.is_complete, found.most_left(plan, until)) == (True, 0)
    assert list(found.bulletins[1:]) == expected
    heard = [bulletins_of(found.bulletins, epoch)[1] for epoch in range(closed + 1, until + 1)]
    assert heard == list(bulletins[closed:until])
