import time
from types import SimpleNamespace

from ldpstream.storage import clock


def test_a_jump_ahead_is_believed_only_once_it_has_lasted(monkeypatch, caplog):
    caplog.set_level("WARNING", "ldpstream.operator")
    machine = SimpleNamespace(time=lambda: elapsed + offset, monotonic=lambda: elapsed)
    monkeypatch.setattr(clock, "time", machine)
    steady, start, seen = clock.SteadyClock(), int(time.time()), []
    for elapsed, jump in (
        (0, 0),
        (10, 9999),
        (500, 9999),
        (510, 0),
        (520, 30),
        (530, 9999),
        (1100, 9999),
        (1140, 9999),
    ):
        offset = start + jump
        seen.append(steady() - start - elapsed)
    assert seen == [0, 0, 0, 0, 30, 30, 30, 9999]
    assert caplog.text.count("has jumped") == 2
