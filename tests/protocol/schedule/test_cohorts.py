import pytest

from ldpstream.protocol.parts.reserve import LARGEST_COHORT, SMALLEST_COHORT, USUAL_COHORT
from ldpstream.protocol.schedule.cohorts import cohort_among, lenient
from ldpstream.protocol.schedule.schedulers import scheduler_for
from support.tallies import adaptive_plan

FULL = 600


def among(users):
    return cohort_among([users], [users], users, FULL, usual_gap=1)


@pytest.mark.parametrize("gap", [1, 3])
@pytest.mark.parametrize("growth", [1, 1.25])
def test_a_full_cohort_comes_from_the_regulars_and_sends_the_votes_that_are_needed(gap, growth):
    users, uncalled = [50_000, 30_000, 40_000, 60_000], [50_000, 30_000, 20_000, 10_000]
    cohort = cohort_among(users, uncalled, int(growth * sum(users)), FULL, gap)
    assert cohort.turns == 4  # the median user is in the class of the turns from 4 to 7
    recruited = cohort.hazard * growth * sum(uncalled[2:])
    assert recruited / gap == pytest.approx(FULL)
    assert (cohort.votes, cohort.fullness) == pytest.approx((FULL, 1))
    assert cohort.cost == pytest.approx(FULL / (growth * sum(users[2:])))


def test_fewer_users_give_a_larger_share_to_a_thinner_cohort_within_the_bounds():
    sizes = [10**7, 10**5, 30_000, 10_000, 1000, 10]
    cohorts = [among(users) for users in sizes]
    shares, fullness = [cohort.hazard for cohort in cohorts], [cohort.fullness for cohort in cohorts]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == pytest.approx((SMALLEST_COHORT, LARGEST_COHORT))
    assert USUAL_COHORT < among(30_000).hazard < FULL / 30_000
    assert fullness == pytest.approx([share * users / FULL for share, users in zip(shares, sizes, strict=True)])
    assert [cohort.cost for cohort in cohorts] == pytest.approx([min(share, USUAL_COHORT) for share in shares])


def test_a_study_that_loses_its_users_affords_no_thin_cohort():
    def enough(users):
        return [among(users).is_full_enough(turnover) for turnover in (0, 1)]

    assert [enough(10**5), enough(5000), enough(100)] == [[True, True], [True, False], [False, False]]


@pytest.mark.parametrize(("horizon", "most"), [(10, 0.025), (128, 0.02), (1000, 0.0025)])
def test_only_thin_cohorts_are_tested_leniently(horizon, most):
    plan = adaptive_plan(horizon, epsilon=1.0)
    full = plan.roles.cohort
    triggers = [lenient(plan.trigger, plan.roles, votes) for votes in (2 * full, full, full // 2, 100, 0)]
    assert triggers[2] == scheduler_for(plan).trigger(full // 2)
    chances = [trigger.false_alarm for trigger in triggers]
    assert chances[0] == chances[1] == 0.05 / horizon < chances[2]
    assert chances == sorted(chances)
    assert chances[-1] == pytest.approx(most, rel=0.05)
