"""Crowds for a simulation: a named workload at a study's size, or the user's own events."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ldpstream.analysis.item_crowd import ItemCrowd, zipf
from ldpstream.analysis.simulation import Scene
from ldpstream.analysis.workloads import WORKLOADS, RateCrowd, expected
from ldpstream.protocol.activity import Activity
from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.histograms import Histograms
from ldpstream.protocol.items import OTHER, Lexicon, Words
from ldpstream.protocol.tuned import GUESSED_EVENTS
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.readers import EventFile
from ldpstream.storage.shards import Shard
from ldpstream.storage.summaries import Summarizer

EXPECTED = "expected"
_MOST_USERS = 20_000_000
_BACKGROUND_ITEMS = 1000


def workload_scene(study: Study, name: str, seed: int) -> Scene:
    """Return a workload with the study's users, epochs and events."""
    setting, names = study.setting, [EXPECTED, *WORKLOADS]
    if name not in names:
        raise InputError(f"There is no workload {name!r}.{did_you_mean(name, names)} They are: {', '.join(names)}.")
    workload = expected(setting) if name == EXPECTED else WORKLOADS[name]
    events = setting.events_per_epoch or (GUESSED_EVENTS if name == EXPECTED else workload.events)
    crowd = workload.crowd(seed, _users(study), setting.epochs, events, setting.active)
    return _ItemScene(study, crowd, max(1, round(events)), seed) if setting.items else crowd


def _users(study: Study) -> int:
    if study.users > _MOST_USERS:
        raise InputError(f"A simulation holds at most {_MOST_USERS:,} users. Lower users, or use `ldpstream plan`.")
    return study.users


class _ItemScene(ItemCrowd):
    """One item's share follows a workload's rate, and others share the rest by Zipf's law."""

    def __init__(self, study: Study, rates: RateCrowd, events: int, seed: int) -> None:
        dictionary = study.statistic.dictionary
        items = [*(dictionary or [str(n) for n in range(_BACKGROUND_ITEMS)])[:_BACKGROUND_ITEMS], "any other item"]
        self.truth, self.changes, lexicon, rest = rates.truth, rates.changes, Lexicon(dictionary), zipf(len(items) - 1)
        self.watched: Words | None = lexicon.words(items[:1])

        def shares(epoch: int) -> Floats:
            return np.concatenate([self.truth[epoch - 1 : epoch], (1 - self.truth[epoch - 1]) * rest])

        super().__init__(rates.users, events, items, shares, lexicon, seed, study.setting.active)


class SampleScene:
    """Real events. If they come from fewer users than the study has, each stands for several."""

    changes = None

    def __init__(self, study: Study, paths: Sequence[str]) -> None:
        summarizer, files = Summarizer(study), [EventFile(LocalFiles(), path, study) for path in paths]
        tables = [summary.table for file in files for _, summary in file.summaries(summarizer)]
        if not sum(map(len, tables)):
            raise InputError("The sample has no usable row within the study. Check [input] and [epochs].")
        sample = Shard.of(tables, study.plan())
        self._history, self._real, self._epochs = sample.population.history, len(sample.ids), study.epochs.count
        self.users = max(self._real, _users(study))
        self._copies = np.bincount(np.arange(self.users) % self._real)

    @cached_property
    def watched(self) -> Words | None:
        """The most frequent item."""
        values = self._history.activity.values
        if not isinstance(values, Histograms):
            return None
        _, firsts, places = np.unique(values.keys, return_index=True, return_inverse=True)
        return values.words[firsts[[np.bincount(places, values.shares * (values.keys != OTHER)).argmax()]]]

    @cached_property
    def truth(self) -> Floats:
        """For each epoch, the tracked quantity."""
        activity, epochs = self._history.activity, self._history.epochs - 1
        if self.watched:
            histograms = activity.histograms
            values = np.bincount(histograms.owners, histograms.shares * (histograms.keys == self.watched.keys[0]))
        copies = self._copies[activity.users]
        totals = np.bincount(epochs, copies * (values if self.watched else activity.means), self._epochs)
        users = np.bincount(epochs, copies, self._epochs)
        return np.asarray(totals / np.where(users > 0, users, np.nan))

    def active(self, epoch: int) -> int:
        """Return how many are active in an epoch."""
        return int(self._copies[self._history.at(epoch).users].sum())

    def draw(self, epoch: int, users: Ints) -> Activity:
        """Return the activity of those among `users` who are active."""
        real = self._history.at(epoch)
        places = real.users.searchsorted(users % self._real)
        present = np.append(real.users, -1)[places] == users % self._real
        chosen = real.where(places[present])
        return Activity(users[present], chosen.events, chosen.values)
