"""Enumerates every transcript, for every pair of inputs and every course that a center can take.

What a user sends depends on its input and on the bulletins, never on its own earlier noise. So a
center that adapts to the messages can do no worse than the worst fixed sequence of bulletins.
"""

import itertools
import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

from ldpstream.protocol import InputError
from ldpstream.protocol.accountant import audit, odometer
from ldpstream.protocol.messages import STRATA, Boost, Bulletin, Schedule
from ldpstream.protocol.noise import TICKS, Noise, digest
from ldpstream.protocol.parts.randomizers import MeanRandomizer, Poll, VoteRandomizer
from ldpstream.protocol.parts.roles import Cohorts, Everyone
from ldpstream.protocol.parts.thresholds import ThreshTest
from ldpstream.protocol.user import randomizers
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.readers.cells.id_hashes import hashes_of
from ldpstream.storage.tables.codecs import ledger_table, restore_ledger
from ldpstream.storage.tables.shard_users import _dealt_ledger
from support import reference, worlds

GRID = (0.0, 0.5, 1.0)
WITH_NONE = (0.0, 1.0, math.nan)
"""NaN stands for an epoch in which the user is active, and has no event that counts."""


class FixedDraws:
    def __init__(self, draws):
        self.draws = draws

    def draw(self, users, epoch, purpose):
        return self.draws[: len(users)]


class Recorder:
    """Stands for a function that draws messages, and finds by bisection the exact chances with which it samples."""

    def __init__(self, sample, log):
        self.sample, self.log, self.known = sample, log, {}

    def chances(self, randomizer, inputs):
        if (randomizer, inputs) not in self.known:
            levels = np.arange(1, getattr(randomizer, "levels", 2))
            low, high = np.zeros(len(levels), np.int64), np.full(len(levels), TICKS)
            while (low < high).any():
                middle = (low + high) // 2
                reaches = self.sample(randomizer, *(np.full(len(levels), x) for x in inputs), middle) >= levels
                low, high = np.where(reaches, middle + 1, low), np.where(reaches, high, middle)
            self.known[randomizer, inputs] = -np.diff(low, prepend=TICKS, append=0) / TICKS
        return self.known[randomizer, inputs]

    def __call__(self, randomizer, *columns):
        if len(columns[0]):
            self.log.append(np.array([self.chances(randomizer, inputs) for inputs in zip(*columns[:-1], strict=True)]))
        return np.zeros(len(columns[0]), np.int64)


def loss_of(messages):
    """Return the largest log ratio over all transcripts, given each message's chances for each input."""
    if not messages:
        return 0.0
    distinct = np.unique(np.hstack(messages), axis=0, return_index=True)[1]
    transcripts = np.zeros((len(distinct), 1))
    for chances in messages:
        transcripts = (transcripts[:, :, None] + np.log(chances[distinct])[:, None, :]).reshape(len(distinct), -1)
    assert np.exp(transcripts).sum(axis=1) == pytest.approx(1)
    return (transcripts.max(axis=0) - transcripts.min(axis=0)).max()


def worst_loss(plan, user, courses, grid=GRID):
    """Run the real `Users`, with one copy of the same user for each possible input."""
    log = []
    with mock.patch.multiple(
        randomizers,
        noisy_votes=Recorder(randomizers.noisy_votes, log),
        noisy_levels=Recorder(randomizers.noisy_levels, log),
    ):
        return worst_logged_loss(plan, user, courses, grid, log)


def worst_logged_loss(plan, user, courses, grid, log):
    worst = 0.0
    inputs = np.array(list(itertools.product(grid, repeat=len(courses[0]))))
    rows = np.arange(len(inputs))
    for course in courses:
        log.clear()
        users = Users(
            plan, FixedDraws(rows), digest([user] * len(rows)), Ledger.blank(plan, digest([user] * len(rows)))
        )
        for (before, after), means in zip(course, inputs.T, strict=True):
            activity = Activity(rows, np.where(np.isnan(means), 0, 1000.0), np.nan_to_num(means))
            users.run_epoch(before, activity, lambda _, after=after: after)
        worst = max(worst, loss_of(log))
    return worst


def orderly_courses(epochs):
    """Every choice of which epochs are updates, heedless of the votes and of the cap."""
    courses = []
    for updates in itertools.product((False, True), repeat=epochs):
        course, after = [], Bulletin(0)
        for epoch, update in enumerate(updates, start=1):
            bulletin = replace(after, epoch=epoch)
            after = bulletin.with_update() if update else bulletin
            course.append((bulletin, after))
        courses.append(course)
    return courses


def lying_courses(epochs, count, cohort):
    """Bulletins that contradict each other: any number of updates, and any epoch as the last."""
    random = np.random.default_rng(0)

    def any_bulletin(epoch):
        return Bulletin(epoch, int(random.choice([cohort, cohort, 0, 9])), int(random.choice([0, 1, epoch, 99])))

    return [[(any_bulletin(t), any_bulletin(t)) for t in range(1, epochs + 1)] for _ in range(count)]


def small_paper_plan(yes_votes, answers):
    plan = worlds.study(calibration="paper", epsilon=8.0, users=10**5, expect={"events_per_epoch": 1000}).plan()
    return replace(
        plan,
        updates=answers,
        roles=Everyone(yes_votes, answers),
        ladder=ThreshTest(radius=0.1, top=2),
        vote=VoteRandomizer.symmetric(0.4),
        estimate=MeanRandomizer.at(0.3),
    )


@pytest.mark.parametrize(("yes_votes", "answers", "epochs"), [(1, 1, 3), (1, 2, 4), (1, 3, 4), (2, 1, 5)])
def test_paper_loss_is_exactly_the_accountants(yes_votes, answers, epochs):
    plan = small_paper_plan(yes_votes, answers)
    loss = worst_loss(plan, "anyone", orderly_courses(epochs) + lying_courses(epochs, 30, cohort=1))
    assert loss == pytest.approx(audit(plan).epsilon_spent, abs=1e-12)
    assert loss == pytest.approx(2 * 0.4 * yes_votes + 0.3 * answers, abs=1e-12)


def test_a_poll_adds_no_more_than_the_accountant_says():
    plan = replace(small_paper_plan(1, 1), poll=Poll((3, 4), MeanRandomizer.at(0.25)))
    assert 1.1 < worst_loss(plan, "anyone", orderly_courses(4)) <= audit(plan).epsilon_spent + 1e-12
    assert audit(plan).epsilon_spent == pytest.approx(1.1 + 0.5)


@pytest.mark.parametrize("epochs", [1, 2, 3, 4])
def test_the_odometer_bounds_the_loss_so_far(epochs):
    plan = small_paper_plan(2, 3)
    for course in orderly_courses(epochs):
        if course[0][1].is_update:
            assert worst_loss(plan, "anyone", [course]) <= odometer(plan, course[-1][1]) + 1e-12


def test_the_odometer_rises_and_stays_within_the_audit():
    keys, world = worlds.at_the_caps("paper")
    plan = worlds.parse_study(keys).plan()
    spent = [reading.epsilon_spent for reading in world.follow(plan)[1]]
    (role,) = audit(plan).roles
    per_answer, per_vote = role.from_estimates / plan.updates, role.from_votes / plan.roles.yes_votes / 2
    assert spent[0] == pytest.approx(per_answer)
    assert spent[1] in (pytest.approx(n * per_answer + per_vote) for n in (1, 2))
    assert all(a < b for a, b in itertools.pairwise(spent))
    assert spent[-1] <= role.total


def test_too_few_epochs_cannot_reach_the_accountants_loss():
    plan = small_paper_plan(2, 1)
    assert worst_loss(plan, "anyone", orderly_courses(3)) < audit(plan).epsilon_spent - 0.3


@pytest.mark.parametrize("epsilon", [0.5, 4.0])
@pytest.mark.parametrize("role", range(3), ids=["voter", "respondent", "panel"])
def test_tuned_loss_is_exactly_the_accountants(epsilon, role):
    plan = replace(worlds.study(4, epsilon=epsilon).plan(), updates=2, roles=Cohorts(2, 4, 300, 300))
    ids = [str(number) for number in range(100)]
    assignments = plan.roles.assign(digest(ids), plan.fingerprint)
    user = ids[np.flatnonzero((assignments.role == role) & (assignments.cohort == 1))[0]]
    loss = worst_loss(plan, user, orderly_courses(4) + lying_courses(4, 60, cohort=1))
    assert loss == pytest.approx(audit(plan).roles[role].total, abs=1e-12)
    assert loss == pytest.approx(epsilon, abs=1e-12)
    assert audit(plan).epsilon_spent <= epsilon


def lying_schedules(epochs, count):
    """Any chances, impossible ones too, and any epoch as that of the voters, who may be called back."""
    random = np.random.default_rng(0)

    def any_bulletin(epoch):
        chances = random.choice([0, 0.3, 0.7, 1, 50, -1, math.nan, math.inf], 5, p=[0.4, 0.2, 0.1] + [0.06] * 5)
        pace, burst, attrition, hazard, gap = chances.tolist()
        since = int(random.choice([0, 1, 1, 1, epoch, 99]))
        schedule = Schedule(0, gap or 1, pace, burst, epoch + 1, (attrition,), since, hazard) if since < 99 else None
        return Bulletin(epoch, 1, int(random.choice([1, epoch])), schedule)

    return [[(any_bulletin(t), any_bulletin(t)) for t in range(1, epochs + 1)] for _ in range(count)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("epsilon", [0.5, 4.0])
@pytest.mark.parametrize("length", [{"count": 4}, {"horizon": 2}])
def test_adaptive_loss_is_exactly_the_accountants_whatever_the_schedule(epsilon, length):
    plan = worlds.parse_study(worlds.adaptive_keys(epsilon=epsilon, **length)).plan()
    ids = [str(number) for number in range(100)]
    lots = Noise.public(plan.fingerprint).draw(digest(ids), 0, "role")
    users = [ids[place] for place in np.argsort(lots)[[10, 60, 95]]]
    assert max(worst_loss(plan, user, lying_schedules(4, 60)) for user in users) == pytest.approx(epsilon, abs=1e-12)
    for role, schedule in enumerate([Schedule(9, pace=0, voters_since=1, voter_hazard=1), Schedule(9, pace=9)]):
        course = [(Bulletin(t, 1, 1, schedule),) * 2 for t in range(1, 5)]
        assert worst_loss(plan, users[1], [course]) == pytest.approx(audit(plan).roles[role].total, abs=1e-12)
    assert audit(plan).epsilon_spent <= epsilon


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_each_of_many_metrics_keeps_to_the_one_epsilon():
    rate = {"value": "x", "kind": "rate"}
    many = [rate | {"name": "a"}, rate | {"name": "b", "user_range": [0.2, 0.6]}]
    many += [{"name": "c", "value": "x", "kind": "distribution", "edges": [1, 2]}]
    keys = {key: value for key, value in worlds.adaptive_keys(4).items() if key != "statistic"}
    plan = worlds.parse_study(keys | {"metrics": many, "segments": {"os": "any"}}).plan()
    for own in plan.metrics[:2]:
        losses = [worst_loss(own, user, lying_schedules(4, 30)) for user in "abc"]
        assert max(losses) == pytest.approx(audit(own).epsilon_spent, abs=1e-12)
    # test_item_randomizers.py enumerates the answers of items, which bins are.
    assert [audit(own).epsilon_spent for own in plan.metrics] == pytest.approx([2, 2, 2], abs=1e-12)
    with pytest.raises(InputError, match="more than epsilon"):
        replace(plan, metrics=(*plan.metrics, worlds.parse_study(worlds.adaptive_keys(4, epsilon=2.1)).plan()))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("epsilon", [0.5, 4.0])
def test_a_private_filter_protects_having_no_value_with_the_same_epsilon(epsilon):
    statistic = {"kind": "rate", "private_filter": True, "user_range": [0, 0.5]}
    plan = worlds.parse_study(worlds.adaptive_keys(4, epsilon=epsilon, statistic=statistic)).plan()
    lots = Noise.public(plan.fingerprint).draw(digest(map(str, range(100))), 0, "role")
    user = str(np.argsort(lots)[60])
    assert worst_loss(plan, user, lying_schedules(4, 40), WITH_NONE) == pytest.approx(epsilon, abs=1e-12)
    for role, schedule in enumerate([Schedule(9, pace=0, voters_since=1, voter_hazard=1), Schedule(9, pace=9)]):
        course = [(Bulletin(t, 1, 1, schedule),) * 2 for t in range(1, 5)]
        assert worst_loss(plan, user, [course], WITH_NONE) == pytest.approx(audit(plan).roles[role].total, abs=1e-12)
    for value in (0.0, 1.0):  # "none" is an outcome of its own, and no value stands for it
        assert worst_loss(plan, user, [course], (value, math.nan)) == pytest.approx(epsilon, abs=1e-12)


@pytest.mark.parametrize("role", range(3), ids=["voter", "respondent", "panel"])
def test_a_private_filter_keeps_to_epsilon_with_fixed_roles(role):
    study = worlds.study(4, statistic={"kind": "rate", "private_filter": True})
    plan, ids = replace(study.plan(), updates=2, roles=Cohorts(2, 4, 300, 300)), list(map(str, range(100)))
    assignments = plan.roles.assign(digest(ids), plan.fingerprint)
    user = ids[np.flatnonzero((assignments.role == role) & (assignments.cohort == 1))[0]]
    assert worst_loss(plan, user, orderly_courses(4), WITH_NONE) == pytest.approx(study.epsilon, abs=1e-12)


def test_under_the_same_schedules_who_is_called_does_not_depend_on_values():
    keys, world = worlds.at_the_caps("adaptive")
    plan = worlds.parse_study(keys).plan()
    restless, readings, _ = world.follow(plan)
    flat = worlds.World(world.events, np.zeros_like(world.means)).population(plan)
    calm = flat.send(plan, Noise(worlds.key(), plan.fingerprint), [Bulletin(0), *(r.bulletin for r in readings)])
    for one, other in zip(restless, calm, strict=True):
        assert np.array_equal(one.votes.users, other.votes.users)
        assert np.array_equal(one.answers.users, other.answers.users)
        assert np.array_equal(one.answers.values % STRATA, other.answers.values % STRATA)
        assert np.array_equal(one.tally.turns.packed, other.tally.turns.packed)


def test_the_papers_literal_cap_is_caught():
    thresh = reference.Thresh(n=10**5, T=64, L=10**4, m=10, ell=10**6, eps=1, delta=0.05, literal_caps=True)
    worst = 0
    for course in orderly_courses(4):
        users = [reference.new_user(means) for means in itertools.product(GRID, repeat=4)]
        ones = []
        for bulletin, after in course:
            ones.append([thresh.vote(user, bulletin.epoch, bulletin.last_update or None) for user in users])
            ones.append([thresh.est(user, after.epoch, after.is_update) for user in users])
        worst = max(worst, loss_of([np.column_stack([1 - np.array(one), one]) for one in ones]))
    assert worst == pytest.approx(2.39, abs=0.005)

    expect = {"events_per_epoch": 10**6, "groups": 10, "smallest_group": 0.1}
    with pytest.raises(InputError, match="afford to signal a change"):
        worlds.study(64, calibration="paper", epsilon=1.0, users=10**5, expect=expect).plan()


def test_a_plan_over_epsilon_cannot_be_constructed():
    plan = small_paper_plan(1, 1)
    with pytest.raises(InputError, match="more than epsilon"):
        replace(plan, roles=Everyone(10, 1))
    with pytest.raises(InputError, match="more than epsilon"):
        replace(plan, epsilon=math.nextafter(audit(plan).epsilon_spent, 0))
    with pytest.raises(InputError, match="bias"):
        replace(plan, updates=2)


@pytest.mark.parametrize("epsilon", [1e-6, 0.1, 1 / 3, 1.0, math.pi, 20.0, 50.0, 1e4])
def test_rounding_never_takes_a_plan_over_epsilon(epsilon):
    assert 0 < audit(worlds.study(epsilon=epsilon).plan()).epsilon_spent <= epsilon


@pytest.mark.parametrize("calibration", ["paper", "tuned"])
def test_who_sends_what_does_not_depend_on_values(calibration):
    keys, world = worlds.at_the_caps(calibration)
    plan = worlds.parse_study(keys).plan()
    flat = worlds.World(world.events, np.zeros_like(world.means))
    noise = Noise(worlds.key(), plan.fingerprint)
    bulletins = [Bulletin(0), Bulletin(1, 1, 1), Bulletin(5, 2, 5), Bulletin(9, 3, 9)]
    restless, calm = (w.population(plan).send(plan, noise, bulletins) for w in (world, flat))
    for one, other in zip(restless, calm, strict=True):
        assert np.array_equal(one.votes.users, other.votes.users)
        assert np.array_equal(one.answers.users, other.answers.users)


def test_an_epoch_cannot_be_answered_twice():
    plan = small_paper_plan(1, 1)
    users = Users(plan, Noise(worlds.key(), "f"), digest(["a"]), Ledger.blank(plan, digest(["a"])))
    activity = Activity(np.array([0]), np.array([1.0]), np.array([1.0]))
    users.vote(Bulletin(2), activity)
    for epoch in (1, 2):
        with pytest.raises(ValueError, match="already sent"):
            users.vote(Bulletin(epoch), activity)
    users.answer(Bulletin(2), activity)
    for epoch in (1, 2):
        with pytest.raises(ValueError, match="already sent"):
            users.answer(Bulletin(epoch), activity)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("user", "abc")
def test_amendments_give_no_user_a_second_role(user):
    """Each input's ledger row is stored, and dealt again as a shard does it, between any two epochs.

    The user goes from the first metric to the second, and to the third or back. Boosts may call it at any time.
    """
    rate = {"value": "x", "kind": "rate"}
    amendments = [
        {"from": 2, "retire": ["test"], "metrics": [rate | {"name": "b", "per_user": "none"}], "horizon": 1},
        {"from": 4, "metrics": [rate | {"name": "c", "share": 3}], "segments": {"os": "any"}, "count": 5},
    ]
    plan = worlds.parse_study(worlds.adaptive_keys(5, amendments=amendments)).plan()
    inputs = np.array(list(itertools.product((0.0, 1.0), repeat=5)))
    rows, ids, digests, log, losses = np.arange(len(inputs)), pa.array([user]), digest([user] * len(inputs)), [], []
    boost = Boost("os", "7", 9.0, 0, 1, 1)
    recorders = {name: Recorder(getattr(randomizers, name), log) for name in ("noisy_votes", "noisy_levels")}
    with mock.patch.multiple(randomizers, **recorders):
        for course in lying_schedules(5, 8):
            stored = []
            log.clear()
            for (before, after), means in zip(course, inputs.T, strict=True):
                deal = plan.edition_at(after.epoch).deal
                own = plan.per_metric[metric := deal.metrics_of(hashes_of(ids), plan.fingerprint)[0]]
                ledger = Ledger.blank(own, digests)
                for row, table in enumerate(stored):
                    restore_ledger(ledger, rows[[row]], _dealt_ledger(table, deal, plan.fingerprint))
                after = replace(after, schedule=after.schedule and replace(after.schedule, boosts=(boost,)))
                activity = Activity(
                    rows, np.full(len(rows), 1000.0), means, np.full((len(rows), 1), 7) if after.epoch > 3 else None
                )
                Users(own, FixedDraws(rows), digests, ledger).run_epoch(before, activity, lambda _, after=after: after)
                tables = (ledger_table(ids, ledger.copy_of(rows[[row]]), everyone=True) for row in rows)
                stored = [table.append_column("metric", pa.array([metric], pa.int8())) for table in tables]
            losses.append(loss_of(log))
    assert max(losses) == pytest.approx(plan.epsilon, abs=1e-12)
