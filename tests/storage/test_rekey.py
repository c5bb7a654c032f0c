import shutil
from pathlib import Path

import pytest

from ldpstream.analysis import track
from ldpstream.storage.files import LocalFiles
from ldpstream.transforms import Track
from support import worlds
from support.command import between, drop, snapshot, write_parquet, write_study
from support.erasure import killed_at_each_change, private_bytes
from support.releases import RECORDS, Release, assert_one_role_each, sent

KEYS, TABLE = worlds.adaptive_keys(4), worlds.small().table()
OUT, REKEY = ("--out", "out", "--keep-reports", "--shards", 1), ("rekey", "out", "--secret", "new.key")


def begin(ldpstream, *flags):
    Path("new.key").write_bytes(worlds.key(1))
    ldpstream("run", write_study(KEYS), write_parquet(between(TABLE, 0, 2.5), "a"), *OUT, *flags)
    return "run", "study.toml", write_parquet(between(TABLE, 2.5, 4), "b"), *OUT


def test_a_study_goes_on_under_a_new_key_and_the_old_one_goes(ldpstream):
    go_on = begin(ldpstream)
    old, public = shutil.copy("out/private/key", "old.key"), snapshot("out/public")
    assert "The key in private/ is deleted" in ldpstream(*REKEY).out
    assert not any(Path(key).read_bytes() in private_bytes() for key in (old, "new.key"))
    assert snapshot("out/public") == public
    assert "is not the key" in ldpstream(*go_on, "--secret", old, status=2).err
    ldpstream(*go_on, "--secret", "new.key", "--until", 3)
    drop(between(TABLE, 3, 4).slice(0, 0), "in/none")
    ldpstream("stream", "study.toml", "--source", "in", "--idle", "0s", "--until", 4, *OUT)
    assert_one_role_each()
    assert max(sent("out/public"))[0] == 4


def test_a_study_begun_with_key_no_longer_repeats_its_noise_or_needs_that_key(ldpstream, key_file):
    go_on = begin(ldpstream, "--key", key_file)
    key_file.unlink()
    assert "results no longer repeat" in ldpstream(*REKEY).out
    shutil.copytree("out", "copy")
    assert "repeats its noise" not in ldpstream(*go_on).err
    ldpstream(*go_on, "--out", "copy")
    assert_one_role_each()
    assert sent("out/public") != sent("copy/public")


def test_a_kill_at_any_point_leaves_a_working_key_and_a_repeat_finishes(ldpstream):
    go_on = begin(ldpstream)
    old = Path("out/private/key").read_bytes()
    for kills in killed_at_each_change(lambda: ldpstream(*REKEY)):  # noqa: B007
        ldpstream(*go_on, "--dry-run")
        ldpstream(*REKEY)
        assert old not in private_bytes()
    assert kills >= 2


def test_what_cannot_be_rekeyed_is_refused_and_left_as_it_is(ldpstream):
    begin(ldpstream)
    Path("short.key").write_bytes(b"short")
    before = snapshot("out")
    for key, cause in (("short.key", "exactly 32"), ("absent", "Cannot read"), ("out/private/key", "elsewhere")):
        assert cause in ldpstream("rekey", "out", "--secret", key, status=2).err
    with LocalFiles().own("out/private"):
        assert "Another ldpstream process" in ldpstream(*REKEY, status=2).err
    assert snapshot("out") == before
    shutil.rmtree("out")
    Release(RECORDS / "format-2").unpack("collector")
    assert "has no key to change" in ldpstream(*REKEY, status=2).err


def test_key_file_gets_the_warning_that_key_has(key_file, recwarn):
    study = worlds.parse_study(KEYS)
    Track(study, secret_file=key_file), track(study, TABLE)
    assert not [each for each in recwarn if "repeats its noise" in str(each.message)]
    for call in (lambda: Track(study, key_file=key_file), lambda: track(study, TABLE, key_file=key_file)):
        with pytest.warns(UserWarning, match="key_file repeats its noise") as caught:
            call()
        assert caught[0].filename == __file__
