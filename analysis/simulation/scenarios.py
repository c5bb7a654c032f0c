"""The users of a simulation: a named workload or a series of rates at a study's size, or a sample of real events.

A workload or a series is for a study of one metric, which `Study.alone` makes of any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pyarrow as pa

from ldpstream.analysis.simulation.item_users import ItemUsers, zipf
from ldpstream.analysis.simulation.trials import Scenario
from ldpstream.analysis.simulation.workloads import WORKLOADS, RateUsers, Workload, expected, following
from ldpstream.protocol.arrays import Floats, Ints
from ldpstream.protocol.calibrations.tuned import GUESSED_EVENTS
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import OTHER, ItemEncoder, Items
from ldpstream.protocol.user.activity import Activity, Histograms, History
from ldpstream.readers.all_columns import all_columns
from ldpstream.readers.cells.numbers import to_numbers
from ldpstream.readers.cells.types import Conventions
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.sums.by_epoch import rows_by_epoch
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.study import Input, Study
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.state.completeness import last_reached
from ldpstream.storage.tables.shards import by_metric

EXPECTED = "expected"
_MOST_USERS = 20_000_000
_BACKGROUND_ITEMS = 1000
"""How many items made-up users have at most, apart from one that stands for all those outside a dictionary."""


@dataclass(frozen=True)
class Sizes:
    """What a simulation is told beside the study. None leaves it to the study, and then to the workload."""

    users: int | None = None
    events: float | None = None
    epochs: int | None = None

    def users_in(self, study: Study, default: int) -> int:
        """Return the number of users."""
        if (users := self.users or study.users or default) > _MOST_USERS:
            raise InputError(f"A simulation holds at most {_MOST_USERS:,} users. Lower users, or use `ldpstream plan`.")
        return users

    def epochs_in(self, study: Study) -> int:
        """Return the number of epochs."""
        return study.epochs.checked(self.epochs or study.epochs.span, "--epochs")


def workload_scenario(study: Study, name: str, seed: int, sizes: Sizes | None = None) -> Scenario:
    """Return a workload with the study's users, epochs and events."""
    sizes, names = sizes or Sizes(), [EXPECTED, *WORKLOADS]
    if name not in names:
        raise InputError(f"There is no workload {name!r}.{did_you_mean(name, names)} They are: {', '.join(names)}.")
    setting = study.setting_of(study.all_metrics[0])
    workload = replace(expected(setting), events=GUESSED_EVENTS) if name == EXPECTED else WORKLOADS[name]
    return _scenario(study, workload, seed, sizes, sizes.epochs_in(study))


def series_scenario(study: Study, series: Floats, seed: int, sizes: Sizes) -> Scenario:
    """Return users who follow a signal, for as long as both it and the study last."""
    return _scenario(study, following(series), seed, sizes, min(len(series), sizes.epochs or study.epochs.last))


def _scenario(study: Study, workload: Workload, seed: int, sizes: Sizes, epochs: int) -> Scenario:
    setting = study.setting_of(study.all_metrics[0])
    events = sizes.events or setting.events_per_epoch or workload.events
    population = workload.population(seed, sizes.users_in(study, workload.users), epochs, events, setting.active)
    if not setting.items:
        return population
    if not isinstance(population, RateUsers):
        advice = "Choose another, or give your events with --sample."
        raise InputError(f"The workload churn is for a rate or a mean. {advice}")
    known = setting.items.dictionary_size
    items = [str(number) for number in range(min(known or _BACKGROUND_ITEMS, _BACKGROUND_ITEMS))]
    encoder = ItemEncoder(items if known else None)
    if not known or study.all_metrics[0].statistic.known_items:
        items = [*items, "any other item"]
    return _ItemScenario(population, items, encoder, max(1, round(events)), setting.active, seed)


class _ItemScenario(ItemUsers):
    """Users with histograms. The first item's share follows a workload's rate, and Zipf's law divides the rest."""

    def __init__(self, rates: RateUsers, items: list[str], encoder: ItemEncoder, events: int, active: float, seed: int):
        self.truth, self.changes, rest = rates.truth, rates.changes, zipf(len(items) - 1)
        self.watched: Items | None = encoder.encode(items[:1])

        def shares(epoch: int) -> Floats:
            return np.concatenate([self.truth[epoch - 1 : epoch], (1 - self.truth[epoch - 1]) * rest])

        super().__init__(rates.users, events, items, shares, encoder, seed, active)


class SampleScenario:
    """One metric's real events. If they come from fewer users than the study has, each user stands for several."""

    changes = None

    def __init__(self, study: Study, paths: Sequence[str], sizes: Sizes | None = None, metric: int = 0) -> None:
        sizes = sizes or Sizes()
        summarizer, files = Summarizer(study), [EventFile(LocalFiles(), path, study) for path in paths]
        tables = [summary.table for file in files for _, summary in file.summaries(summarizer)]
        if not sum(map(len, tables)):
            raise InputError("The sample has no usable row within the study. Check [input] and [epochs].")
        plan, study = study.plan(), study.alone(study.all_metrics[metric])
        sample, self._user_range = by_metric(tables, plan)[metric], (own := plan.per_metric[metric]).user_range
        history, self._real = sample.population.history, len(sample.ids)
        if own.per_user:  # simulated users have their own values already
            history = replace(history, activity=history.activity.as_tracked(own))
        if not self._real:
            raise InputError("The sample has no usable row for one of the metrics. Give a larger one.")
        self._epochs = sizes.epochs_in(study) if sizes.epochs or study.epochs.count else _last_reached(study, history)
        self._history = history.between(0, self._epochs)
        self.users = max(self._real, sizes.users_in(study, self._real))
        self._copies = np.bincount(np.arange(self.users) % self._real)

    @cached_property
    def watched(self) -> Items | None:
        """The most frequent item."""
        values = self._history.activity.values
        if not isinstance(values, Histograms):
            return None
        _, firsts, places = np.unique(values.keys, return_index=True, return_inverse=True)
        return values.items[firsts[[np.bincount(places, np.where(values.keys == OTHER, 0, values.shares)).argmax()]]]

    @cached_property
    def truth(self) -> Floats:
        """For each epoch, the tracked quantity."""
        activity, epochs = self._history.activity.within(self._user_range), self._history.epochs - 1
        if self.watched:
            histograms = activity.histograms
            shares = np.where(histograms.keys == self.watched.keys[0], histograms.shares, 0)
            values = np.bincount(histograms.owners, shares)
        copies = np.where(activity.events > 0, self._copies[activity.users], 0)  # the others have no value
        totals = np.bincount(epochs, copies * (values if self.watched else activity.means), self._epochs)
        users = np.bincount(epochs, copies, self._epochs)
        return np.asarray(totals / np.where(users > 0, users, np.nan))

    def active(self, epoch: int) -> int:
        """Return how many are active in an epoch."""
        return int(self._copies[self._history.at(epoch).users].sum())

    def present(self, epoch: int) -> Ints:
        """Return the numbers of the users who are active in an epoch."""
        everyone = (np.arange(0, self.users, self._real)[:, None] + self._history.at(epoch).users).ravel()
        return np.asarray(everyone[everyone < self.users])

    def draw(self, epoch: int, users: Ints, *, are_present: bool = False) -> Activity:
        """Return the activity of those among `users` who are active."""
        real = self._history.at(epoch)
        places = real.users.searchsorted(users % self._real)
        present = np.append(real.users, -1)[places] == users % self._real
        chosen = real.where(places[present])
        return Activity(users[present], chosen.events, chosen.values)


def _last_reached(study: Study, history: History) -> int:
    return last_reached(study.epochs, rows_by_epoch(history.epochs), datetime.now(UTC))


def read_series(path: str) -> Floats:
    """Return the rates that a file's column `rate` gives, one for each epoch in the order of its rows."""
    chunks = list(all_columns(LocalFiles(), path, Input(), "rate"))
    if any(chunk.malformed for chunk in chunks):
        raise InputError(f"{path} has lines that do not fit its columns. Give one row for each epoch.")
    table = pa.concat_tables([chunk.table for chunk in chunks], promote_options="permissive")
    if len(names := candidates("rate", table.column_names)) != 1:
        found = ", ".join(map(repr, table.column_names))
        raise InputError(f"{path} should have one column named rate, with a row for each epoch. It has: {found}.")
    column = table[names[0]].combine_chunks()
    rates = to_numbers(column, Conventions(Input()))
    if len(wrong := np.flatnonzero(~((rates >= 0) & (rates <= 1)))):
        raise InputError(
            f"In {path}, the rate of epoch {wrong[0] + 1} is {column[int(wrong[0])].as_py()!r}. "
            "Give a number from 0 to 1 for every epoch; for a mean, that is its share of the range."
        )
    return rates
