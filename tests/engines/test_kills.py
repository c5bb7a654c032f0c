"""kill -9 at random moments. Run with `make test-kills`."""

import random
import subprocess
import time
from pathlib import Path

import pytest

from support import worlds
from support.command import (
    SCRIPT,
    MessageLog,
    between,
    closed_epochs,
    drop,
    protocol_alone,
    published,
    wait_for,
    write_study,
)


@pytest.mark.parametrize("command", ["run", "stream"])
def test_twenty_kills_change_nothing(command, ldpstream, key_file):
    keys, world = worlds.at_the_caps("paper")
    table, seen, chance = world.table(), MessageLog(), random.Random(0)
    source = ["in"] if command == "run" else ["--source", "in", "--idle", "0s", "--lateness", "0s"]
    words = [command, write_study(keys), *source, "--out", "out", "--key", key_file, "--keep-reports"]
    kills, parts, progress, policy = 0, 0, [0], 2.0
    while kills < 20:
        if (parts < 15 and chance.random() < 0.7) or not parts:
            drop(between(table, parts, parts + 1), f"in/{parts}")
            parts += 1
        lock = Path("out/private/lock")
        lock.unlink(missing_ok=True)
        process = subprocess.Popen([SCRIPT, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        # Starting Python takes longer than the work, so count from when the work starts.
        wait_for(lambda lock=lock, process=process: lock.exists() or process.poll() is not None)
        time.sleep(chance.uniform(0.4, 1) * policy)
        assert process.poll() in (None, 0)
        was_working = process.poll() is None
        kills += was_working
        process.kill()
        process.wait()
        seen.look()
        progress.append(closed_epochs())
        # Keep the kills near the moment of a commit, however fast the machine is.
        policy *= 1.25 if was_working and progress[-1] == progress[-2] else 0.7
    with ldpstream.capsys.disabled():
        print(f"\nEpochs closed after each start of {command}: {progress[1:]}")
    assert progress == sorted(progress)
    assert len(set(progress)) > 3
    drop(between(table, parts, 99), "in/rest")
    ldpstream(*words)
    assert published() == protocol_alone(keys, world)
    assert seen.look() == 2 * (world.events > 0).sum()
