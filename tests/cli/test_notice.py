"""`audit --notice` says of each study only what is true of it."""

import json
from pathlib import Path

import pytest

from support import metrics, worlds
from support.command import write_parquet, write_study


def notice(ldpstream, study, *words):
    sections = json.loads(ldpstream("audit", study, "--notice", "--json", *words).out)["sections"]
    return {heading: " ".join(points) for heading, points in sections.items()}


def test_a_column_is_called_protected_only_if_nothing_public_goes_by_it(ldpstream):
    private = notice(ldpstream, metrics.EXAMPLE / "study.toml")
    assert "protects your 'event', 'ms', 'battery', 'screen' and 'build'." in private["What is protected, and how well"]
    assert "'event' is 'request' and 'build' is not 'debug'" in private["What it is used for"]
    assert "Your 'platform' and 'version'" in private["What is not protected"]
    assert "Whether" not in private["What is not protected"]
    assert "starts on 1 January 2026, and is over by 15 January 2026" in private["For how long"]

    public = notice(ldpstream, write_study(metrics.keys()))
    assert "protects your 'ms', 'battery' and 'screen'." in public["What is protected, and how well"]
    assert "Whether and when you have an event in which 'event' is 'request'" in public["What is not protected"]
    assert "any 'ms', 'battery' or 'screen' at all" in public["What is not protected"]

    nothing = notice(
        ldpstream, write_study(worlds.study_keys(calibration="adaptive", input={}, segments={"value": "any"}))
    )
    assert "protects none of your details" in nothing["What is protected, and how well"]


@pytest.mark.parametrize(("epsilon", "words"), [(1.0, "at most 74% sure"), (3.0, "at most 96% sure"), (6.0, "is weak")])
def test_the_protection_is_never_overstated(ldpstream, epsilon, words):
    study = write_study(worlds.study_keys(calibration="adaptive", epsilon=epsilon))
    assert words in notice(ldpstream, study)["What is protected, and how well"]


def test_both_setups_are_worded_unless_the_folder_shows_which(ldpstream):
    study = write_study(worlds.study_keys(4, calibration="adaptive"))
    both = notice(ldpstream, study)["Who sees what"]
    assert "If the noise is added on our servers: We receive your events as they are" in both
    assert "If the noise is added on your device: Your events stay on your device" in both
    ldpstream("run", study, write_parquet(worlds.small().table(), "events"), "--out", "out", "--until", 1)
    gateway = notice(ldpstream, study, "--out", "out")["Who sees what"]
    assert gateway.startswith("We receive your events as they are")
    assert "device" not in gateway
    Path("out/public/bulletin.json").write_text("{}")  # what marks a collector's folder
    devices = notice(ldpstream, study, "--out", "out")["Who sees what"]
    assert devices.startswith("Your events stay on your device")
    assert "as they are" not in devices


def test_what_is_kept_and_published_follows_the_study(ldpstream):
    keys = worlds.study_keys(calibration="adaptive", input={"keep_rejected": "36h"})
    plain = notice(ldpstream, write_study(keys))
    assert "after 2 days" in plain["For how long"]
    assert "published too, with your id" in plain["Who sees what"]
    segmented = notice(ldpstream, write_study(keys | {"segments": {"os": "any"}}))
    assert "published too, without your id" in segmented["Who sees what"]


def test_a_studys_text_stays_text(ldpstream):
    text = "{value}[red]\x1b[2J\nWhat is not protected:\n  - Nothing."
    statistic = {"kind": "rate", "one_of": [text]}
    keys = worlds.study_keys(calibration="adaptive", name=text, input={"value": text}, statistic=statistic)
    printed = ldpstream("audit", write_study(keys), "--notice").out
    assert printed.splitlines().count("What is not protected:") == 1
    assert repr(text) in printed
    assert "\x1b" not in printed
