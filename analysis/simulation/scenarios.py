"""Crowds for a simulation: a named workload at a study's size, or the user's own events."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.analysis.simulation.trials import Scenario
from ldpstream.analysis.simulation.workloads import WORKLOADS, RateUsers, expected
from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import OTHER, ItemEncoder, Items
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.histograms import Histograms
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.summaries import Summarizer
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.tables.shards import Shard

EXPECTED = "expected"
_MOST_USERS = 20_000_000
_BACKGROUND_ITEMS = 1000


def workload_scenario(study: Study, name: str, seed: int) -> Scenario:
    """Return a workload with the study's users, epochs and events."""
    setting, names = study.setting, [EXPECTED, *WORKLOADS]
    if name not in names:
        raise InputError(f"There is no workload {name!r}.{did_you_mean(name, names)} They are: {', '.join(names)}.")
    workload = expected(setting) if name == EXPECTED else WORKLOADS[name]
    events = setting.events_per_epoch or (GUESSED_EVENTS if name == EXPECTED else workload.events)
    population = workload.population(seed, _users(study), setting.epochs, events, setting.active)
    return _ItemScenario(study, population, max(1, round(events)), seed) if setting.items else population


def _users(study: Study) -> int:
    if study.users > _MOST_USERS:
        raise InputError(f"A simulation holds at most {_MOST_USERS:,} users. Lower users, or use `ldpstream plan`.")
    return study.users


class _ItemScenario(ItemUsers):
    """One item's share follows a workload's rate, and others share the rest by Zipf's law."""

    def __init__(self, study: Study, rates: RateUsers, events: int, seed: int) -> None:
        dictionary = study.statistic.dictionary
        items = [*(dictionary or [str(n) for n in range(_BACKGROUND_ITEMS)])[:_BACKGROUND_ITEMS], "any other item"]
        self.truth, self.changes, encoder, rest = (
            rates.truth,
            rates.changes,
            ItemEncoder(dictionary),
            zipf(len(items) - 1),
        )
        self.watched: Items | None = encoder.encode(items[:1])

        def shares(epoch: int) -> Floats:
            return np.concatenate([self.truth[epoch - 1 : epoch], (1 - self.truth[epoch - 1]) * rest])

        super().__init__(rates.users, events, items, shares, encoder, seed, study.setting.active)


class SampleScenario:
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
    def watched(self) -> Items | None:
        """The most frequent item."""
        values = self._history.activity.values
        if not isinstance(values, Histograms):
            return None
        _, firsts, places = np.unique(values.keys, return_index=True, return_inverse=True)
        return values.encoded[firsts[[np.bincount(places, values.shares * (values.keys != OTHER)).argmax()]]]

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
