import os
import time
from pathlib import Path

from support import worlds
from support.command import write_study
from support.erasure import forget, private_bytes

DAY = 86_400


def run(ldpstream, day, **keys):
    write_study(worlds.study_keys(40, input=keys))
    rows = [f"{user},2024-01-01,1" for user in range(day * 10, day * 10 + 10)]
    Path(f"{day}.csv").write_text("\n".join(["user,time,value", *rows, f"ann,never,day-{day}", "bob,never,1"]))
    ldpstream("run", "study.toml", f"{day}.csv", "--out", "out")


def make_older(days):
    for path in Path("out/private/rejected").iterdir():
        os.utime(path, (then := path.stat().st_mtime - days * DAY, then))


def days_kept():
    return [day for day in range(1, 6) if f"day-{day}".encode() in private_bytes()]


def test_rejected_rows_go_after_thirty_days_or_as_the_study_says(ldpstream):
    run(ldpstream, 1)
    make_older(29)
    run(ldpstream, 2)
    assert days_kept() == [1, 2]
    make_older(2)
    run(ldpstream, 3, keep_rejected="5w")
    assert days_kept() == [1, 2, 3]
    run(ldpstream, 4)
    assert days_kept() == [2, 3, 4]
    run(ldpstream, 5, keep_rejected="0s")
    assert days_kept() == []


def test_forgetting_one_user_does_not_keep_the_rows_of_others_longer(ldpstream, monkeypatch):
    run(ldpstream, 1)
    make_older(29)
    forget(ldpstream, ["bob"])
    assert days_kept() == [1]
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 2 * DAY)
    run(ldpstream, 2)
    assert days_kept() == [2]
