"""An operator's month of accidents, beside a model of which rows the folder has accepted."""

import gzip
import itertools
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import Folder
from ldpstream.storage.status import read_status
from support.command import closed_epochs, published
from support.exports import day, export, study


class Killed(BaseException):
    pass


class Month:
    def __init__(self, ldpstream, monkeypatch, key_file, seed, days):
        self.ldpstream, self.monkeypatch, self.days = ldpstream, monkeypatch, days
        self.rng, self.names = np.random.default_rng(seed), (f"in/{number}.csv" for number in itertools.count())
        self.command = ("run", study(days, hold_gaps="3d"), "--key", key_file, "--shards", 1)
        self.accepted = {}
        """By day, its files and their rows."""
        self.seen = set()

    def play(self):
        """Return the kinds of step that were taken."""
        # The last day comes last, since the study ends with it.
        order = [*(np.argsort(np.arange(self.days - 1) + self.rng.normal(0, 2, self.days - 1)) + 1).tolist(), self.days]
        accidents = itertools.cycle(self.rng.permutation([self.repeat, self.rewrap, self.recut, self.correct]))
        while order:
            self.deliver(order.pop(0), order)
            self.check()
            if order and self.rng.random() < 0.6:
                still_open = [number for number in self.accepted if number > closed_epochs()]
                next(accidents)(int(self.rng.choice(still_open if self.rng.random() < 0.8 else list(self.accepted))))
                self.check()
        self.ldpstream(*self.command, export("clean.csv", self.rows(self.accepted)), "--out", "clean")
        assert closed_epochs() == self.days
        assert published() == published("clean")
        return self.seen

    def check(self):
        status = read_status(LocalFiles(), "out", datetime.now(UTC))
        assert set(range(1, status.closed + 1)) <= self.accepted.keys()
        expected = {number: len(self.rows([number])) for number in self.accepted if number > status.closed}
        assert {each.epoch: each.rows for each in status.open_epochs} == expected
        self.seen |= {"gap held"} if "hold_gaps" in (status.waiting_for or "") else set()

    def rows(self, days):
        return [row for number in days for rows in self.accepted[number].values() for row in rows]

    def with_values(self, rows):
        chance = self.rng.random()
        return [(user, time, int(self.rng.random() < chance), name) for user, time, _, name in rows]

    def files_of(self, number):
        rows = self.with_values(day(number, events=2))
        parts = int(self.rng.integers(1, 3))
        self.accepted[number] = {
            export(next(self.names), rows[part::parts]): rows[part::parts] for part in range(parts)
        }
        return list(self.accepted[number])

    def deliver(self, number, order):
        if len(order) > 1 and self.rng.random() < 0.25:
            self.overlap(self.files_of(number), self.files_of(order.pop(0)))
        else:
            self.run(*self.files_of(number))

    def run(self, *words):
        if self.rng.random() < 0.3:
            self.kill(words)
        self.ldpstream(*self.command, *words, "--out", "out")

    def kill(self, words):
        """From some moment on, nothing reaches the disk."""
        steps, last = itertools.count(), self.rng.integers(0, 20)
        with self.monkeypatch.context() as patch, suppress(Killed):
            for name in ("move", "delete"):

                def dying(files, *paths, plain=getattr(LocalFiles, name)):  # noqa: B008
                    if next(steps) >= last // 2:
                        self.seen.add("killed")
                        raise Killed
                    plain(files, *paths)

                patch.setattr(LocalFiles, name, dying)
            self.ldpstream(*self.command, *words, "--out", "out")

    def overlap(self, first, second):
        """With no lock, as in a bucket, a whole run takes place just before another commits."""
        commit = Folder.commit
        with self.monkeypatch.context() as patch:

            def overtaken(folder, *given):
                patch.setattr(Folder, "commit", commit)
                self.ldpstream(*self.command, *second, "--out", "out")
                return commit(folder, *given)

            patch.setattr(
                LocalFiles, "own", lambda files, folder: Path(folder).mkdir(0o700, True, True) or nullcontext()
            )
            patch.setattr(Folder, "commit", overtaken)
            assert "run it again" in self.ldpstream(*self.command, *first, "--out", "out", status=2).err
        self.run(*first)
        self.seen.add("overlapping runs")

    def again(self, path, days, kind):
        """Events that were accepted come again. That is refused if any is open, and else too late to matter."""
        is_open = max(days) > closed_epochs()
        self.ldpstream(*self.command, path, "--out", "out", status=2 if is_open else 0)
        self.seen |= {kind} if is_open else set()
        return is_open

    def repeat(self, number):
        self.run(*self.accepted[number])
        self.seen.add("repeated")

    def rewrap(self, number):
        path = next(iter(self.accepted[number]))
        Path(f"{path}.gz").write_bytes(gzip.compress(Path(path).read_bytes(), mtime=0))
        self.again(f"{path}.gz", [number], "rewrapped")

    def recut(self, number):
        days = [each for each in (number - 1, number) if each in self.accepted]
        rows = [row for row in self.rows(days) if self.rng.random() < 0.4]
        self.again(export(next(self.names), rows[::-1]), days, "recut")

    def correct(self, number):
        wrong, rows = next(iter(self.accepted[number].items()))
        rows = self.with_values(rows[10:])
        if self.again(right := export(next(self.names), rows), [number], "corrected"):
            self.run(right, "--withdraw", wrong)
            del self.accepted[number][wrong]
            self.accepted[number][right] = rows
