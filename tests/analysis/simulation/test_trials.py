"""Small versions of benchmarks/accuracy.py, and the baselines against what theory says of them."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from ldpstream.analysis.planning.forecast import forecast
from ldpstream.analysis.planning.requirements import requirements
from ldpstream.analysis.simulation import baselines
from ldpstream.analysis.simulation.baselines import PANELS
from ldpstream.analysis.simulation.item_users import ItemUsers
from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.analysis.simulation.scenarios import workload_scenario
from ldpstream.analysis.simulation.trials import OURS, score, simulate
from ldpstream.analysis.simulation.workloads import WORKLOADS
from ldpstream.protocol.items import ItemEncoder
from ldpstream.schemas import parse_study
from support import worlds
from support.command import write_parquet, write_study


def scores_on(name, seeds=4):
    study = parse_study(
        WORKLOADS[name].study_keys(name)
        | {"users": 60_000, "epochs": {"rounds": int(WORKLOADS[name].events), "count": 256}}
    )
    scores = score([simulate(study, workload_scenario(study, name, seed), seed) for seed in range(seeds)])
    return study, scores, scores.methods[OURS].mean_error / min(scores.methods[panel].mean_error for panel in PANELS)


@pytest.mark.parametrize(("name", "times_the_panel"), [("sharp", 1.0), ("drift", 1.25), ("sparse", 1.25)])
def test_ours_beats_the_panel_on_steps_and_keeps_up_elsewhere(name, times_the_panel):
    study, scores, ratio = scores_on(name)
    assert ratio < times_the_panel
    assert name != "sharp" or scores.methods[OURS].worst_error < min(scores.methods[p].worst_error for p in PANELS) / 2
    assert forecast(study, study.all_metrics[0]).error == pytest.approx(scores.methods[OURS].mean_error, rel=0.35)


def test_a_wrong_guess_is_survived_and_reported():
    _, scores, ratio = scores_on("twice-the-changes", seeds=2)
    assert ratio < 3
    assert scores.outrun == 2


def test_the_tree_and_the_memo_are_unbiased_with_the_variance_of_theory():
    truth, random, signal = np.repeat([0.2, 0.6], 8), np.random.default_rng(0), math.tanh(0.5)
    trees = np.array([baselines.binary_tree(truth, 10**5, 1.0, random) for _ in range(400)])
    deviations = np.sqrt([t.bit_count() * 5 / 10**5 for t in range(1, 17)]) / signal
    assert np.all(np.abs(trees.mean(axis=0) - truth) < 4 * deviations / 20)
    assert trees.std(axis=0) == pytest.approx(deviations, rel=0.15)
    memos = np.array([baselines.memoized(truth, 10**5, 1.0, random) for _ in range(200)])
    assert memos.mean(axis=0) == pytest.approx(truth, abs=0.001)
    assert memos.std(axis=0) == pytest.approx(math.sqrt(math.e / 10**5) / (math.e - 1), rel=0.2)


def test_pooling_restarts_at_a_change_and_averages_ignore_empty_epochs():
    values, reports = np.array([0.1, 0.3, 0.0, 0.2, 0.9, 0.7]), np.array([100, 100, 0, 100, 100, 100.0])
    assert next(baselines.change_point_pools(values, reports, 1.0)) == pytest.approx([0.1, 0.2, 0.2, 0.2, 0.9, 0.8])
    assert next(baselines.moving_averages(values, reports)) == pytest.approx([0.1, 0.3, 0.3, 0.2, 0.9, 0.7])


@pytest.mark.parametrize("case", ["tuned", "tuned items"])
def test_simulate_takes_a_sample_and_says_that_it_is_not_private(ldpstream, case):
    keys, world = worlds.at_the_caps(case)
    sample = write_parquet(world.table(), "sample")
    result = ldpstream("simulate", write_study(keys | {"users": 15_000}), "--sample", sample, "--seeds", 1)
    assert "not private" in result.err
    assert "In 1 of 1 trial there were more changes than the study provides for" in result.out
    assert float(re.search(r"ldpstream +([\d.]+)", result.out)[1]) < 10
    assert "Errors in percentage points" in result.out


def test_simulate_names_its_workloads_and_its_baselines(ldpstream):
    study = write_study(worlds.study_keys(16, statistic=worlds.frequency(), expect={"events_per_epoch": 20}))
    assert "clairvoyant" in json.loads(ldpstream("simulate", study, "--seeds", 1, "--json").out)["methods"]
    assert "Did you mean 'sharp'" in ldpstream("simulate", study, "--workload", "shrap", status=2).err
    assert "** Does not keep to ε" in ldpstream("simulate", write_study(worlds.study_keys()), "--workload", "drift").out


def test_each_need_is_enough_and_nearly_the_least():
    keys = worlds.study_keys(200, epsilon=1.0, users=50_000, expect={"changes": 3, "events_per_epoch": 10})
    study = parse_study(keys)
    (metric,) = study.all_metrics
    target = forecast(study, metric).error * 0.6
    wanted = requirements(study, metric, target)
    for name, value in (("users", wanted.users), ("epsilon", wanted.epsilon)):
        assert forecast(parse_study(keys | {name: value}), metric).error <= target
        assert forecast(parse_study(keys | {name: type(value)(value * 0.9)}), metric).error > target


def test_plan_speaks_of_the_paper_and_of_hopeless_studies(ldpstream):
    keys = worlds.study_keys(16, calibration="paper", epsilon=4.0, users=200_000, expect={"events_per_epoch": 1000})
    facts = json.loads(ldpstream("plan", write_study(keys), "--target-error", 0.25, "--json").out)
    assert facts["hopeless"]
    ell = 24**2 * math.log(12 * 200_000 * 16 / 0.05) / 2 / 0.25**2
    assert facts["needs"]["events_per_epoch"] == pytest.approx(ell, rel=0.02)
    assert "off by at most 243 percentage points, as long as" in ldpstream("plan", "study.toml").out
    assert "mostly noise" in ldpstream("plan", write_study(worlds.study_keys(500, epsilon=0.1, users=100))).out
    assert "for the first 7 changes" in ldpstream("plan", write_study(WORKLOADS["sharp"].study_keys("x"))).out


def test_simulate_follows_a_series_beside_ldp_ids(ldpstream):
    Path("series.csv").write_text("Day,Rate\n" + "".join(f"{day},{0.2 + 0.4 * (day > 15)}\n" for day in range(1, 31)))
    words = ("simulate", write_study(worlds.adaptive_keys(horizon=30)), "--series", "series.csv", "--events", 200)
    scores = json.loads(ldpstream(*words, "--users", 20_000, "--seeds", 2, "--json").out)
    errors = {name: method["mean_error"] for name, method in scores["methods"].items()}
    assert scores["epochs"] == 30
    assert errors["ldpstream"] < min(error for name, error in errors.items() if "LDP-IDS" in name) < 0.05
    steady, restless = json.loads(ldpstream("plan", "study.toml", "--users", 20_000, "--json").out)["error_range"]
    assert steady < errors["ldpstream"] < restless
    Path("series.csv").write_text("rate\n0.2\n20%\n")
    assert "the rate of epoch 2 is '20%'" in ldpstream(*words, status=2).err


def test_an_item_is_discovered_at_the_share_that_plan_gives():
    study = worlds.study(1, epsilon=4.0, users=4000, statistic=worlds.frequency(None, longest=16))
    share, items = forecast(study, study.all_metrics[0]).discovered.lasting, ["/product", *map(str, range(200))]

    def is_found(share, seed):
        users = ItemUsers(
            4000, 1, items, lambda _: np.r_[share, np.full(200, (1 - share) / 200)], ItemEncoder(None), seed
        )
        return "/product" in next(run_protocol(study, users, seed)).result.series

    assert sum(is_found(share, seed) for seed in range(5)) >= 4
    assert sum(is_found(share / 3, seed) for seed in range(5)) <= 1
