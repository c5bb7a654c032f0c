import pytest

from ldpstream.protocol import InputError
from ldpstream.schemas import load_study, parse_study
from support import worlds


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"epsilom": 1}, "Unknown key epsilom. Did you mean 'epsilon'? The keys at the top"),
        ({"expect": {"change": 1}}, "Did you mean 'changes'?"),
        ({"expect": {"delta": 0.1}}, "It belongs at the top"),
        ({"epsilon": 0}, "epsilon should be above 0, not 0"),
        ({"epsilon": float("inf")}, "finite"),
        ({"epsilon": True}, "should be a number"),
        ({"users": 1.5}, "users should be a whole number"),
        ({"calibration": "best"}, "'tuned', 'paper' or 'adaptive'"),
        ({"epochs": {"count": 3}}, "either start and length, or rounds"),
        ({"epochs": {"start": "soon", "length": "1d", "count": 3}}, "epochs.start should be a date"),
        ({"epochs": {"start": "2024-01-01", "length": "1y", "count": 3}}, "one of s, m, h, d, w or mo"),
        ({"epochs": {"start": "2024-01-01", "length": "999999w", "count": 3}}, "year 10000"),
        ({"epochs": {"rounds": 4, "count": 3}, "input": {"time": "t"}}, "input.round"),
        ({"statistic": {"kind": "mean"}}, "needs range"),
        ({"statistic": {"kind": "mean", "range": [5, 5]}}, "needs range"),
        ({"statistic": {"kind": "rate", "range": [0, 1]}}, 'belongs to kind = "mean"'),
        ({"statistic": "rate"}, "should be a section"),
        ({"calibration": "paper"}, "events_per_epoch"),
        ({"epsilon": 1e-30}, "too small"),
    ],
)
def test_a_wrong_study_is_explained(keys, message):
    with pytest.raises(InputError) as refusal:
        worlds.study(**keys).plan()
    assert message in str(refusal.value)


def test_the_fingerprint_follows_meaning_not_spelling(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        '\ufeffusers = 6e3\nname = "test"\nepsilon = 2\ndelta = 0.05\nstatistic.kind = "rate"\n'
        '[epochs]\nstart = 2024-01-01T01:00:00+01:00\nlength = "24h"\ncount = 12\n[input]\nuser = "other"\n[expect]\n',
        encoding="utf-8",
    )
    assert load_study(path).fingerprint == worlds.study().fingerprint == "8cdeb23214d171d38174f62b6e0a07c5"
    assert worlds.study(epsilon=2.5).fingerprint != worlds.study().fingerprint


def test_a_file_that_is_not_a_study(tmp_path):
    with pytest.raises(InputError, match="Cannot read the study file"):
        load_study(tmp_path / "absent.toml")
    (tmp_path / "bad.toml").write_text("name = \n")
    with pytest.raises(InputError, match="line 1"):
        load_study(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (
            {"metrics": [{"name": f"m{n}", "value": "v", "kind": "rate"} for n in range(40)]},
            "has 40 entries, and the limit is 32",
        ),
        ({"statistic": {"kind": "distribution", "edges": list(range(100))}}, "has 100 entries, and the limit is 63"),
        ({"statistic": {"kind": "frequency", "top": 401}}, "should be at most 400"),
        ({"segments": {f"s{n}": "any" for n in range(9)}}, "has 9 entries, and the limit is 8"),
    ],
)
def test_limits_are_told_in_our_words(keys, said):
    with pytest.raises(InputError, match=said):
        parse_study(
            {key: part for key, part in worlds.adaptive_keys(5).items() if key != "statistic" or "segments" in keys}
            | keys
        )
