"""Asks a published frequency oracle about any strings."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.estimators.leaders import oracle_for
from ldpstream.protocol.evidence import Evidence
from ldpstream.protocol.items import OTHER, ItemEncoder
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.results import widened, within_range
from ldpstream.protocol.schedule.schedulers import scheduler_for
from ldpstream.schemas.study_file import did_you_mean
from ldpstream.storage.published import Published


@dataclass(frozen=True)
class Frequencies:
    """For each item asked about, its share of events with a 95% interval."""

    epoch: int
    items: Sequence[str]
    estimate: Floats
    low: Floats
    high: Floats
    unbiased: Floats
    """From the newest answers alone, neither smoothed nor clipped. NaN for an item outside the dictionary."""


class Oracle:
    """The frequency oracles in an output folder, or in a copy of its `public/`. It needs no key and no events.

    Args:
        folder: The folder.
        metric: The metric's name, if the study has several of frequencies.
        segment: Such as "version=2.10". The default is everyone.
    """

    def __init__(self, folder: str | os.PathLike[str], *, metric: str | None = None, segment: str = "") -> None:
        published = Published(folder)
        study, number = published.public_study, _frequency_metric(published, metric, folder)
        self._plan, self._epochs = study.plan.per_metric[number], published.closed
        self._epochs = min(self._epochs, self._plan.in_force.stop - 1)
        self._encoder = ItemEncoder((study.dictionary, *study.dictionaries)[number])
        if segment not in (segments := published.segments_of(number)):
            known = ", ".join(sorted(filter(None, segments))) or "none"
            raise InputError(f"There is no segment {segment!r}.{did_you_mean(segment, segments)} There are: {known}.")
        replay = scheduler_for(self._plan).replay
        tallies = list(published.tallies(number, segment))
        for (tally, _), row in zip(tallies, segments[segment], strict=True):
            if tally.answers.total != row["reports"]:
                raise InputError(f"{published.folder / 'oracles'} lacks epoch {tally.epoch}. Copy public/ whole.")
        self._evidence = {tally.epoch: replay(tally, updated) for tally, updated in tallies}
        # A segment has no row in an epoch that has no users at all, and its estimates go on across it.
        empty = (r["epoch"] for r in segments[""] if not r["active"] and self._plan.at(r["epoch"]).segments)
        self._evidence |= {epoch: Evidence.from_reserve(Tally(epoch), changed=False) for epoch in empty}
        self._received = {row["epoch"]: row.get("received", 1.0) for row in segments[""]}

    @property
    def epochs(self) -> int:
        """How many epochs are closed, or were when the metric was retired."""
        return self._epochs

    def query(self, items: Sequence[str], *, epoch: int | None = None) -> Frequencies:
        """Return the items' shares in an epoch, by default the last closed.

        Items outside the dictionary were counted together. Each gets the estimate 0, and an interval
        from 0 up to what all of them may have had.
        """
        if isinstance(items, str) or not len(items):
            raise InputError(f"Give a list of one or more items, not {items!r}.")
        epoch = self.epochs if epoch is None else epoch
        if not self.epochs:
            raise InputError("No epoch is closed yet, so there are no estimates. `ldpstream status` says why.")
        if not 1 <= epoch <= self.epochs:
            raise InputError(f"Epoch {epoch} has no estimates. The closed epochs are 1 to {self.epochs}.")
        oracle, first = oracle_for(self._plan), epoch + 1
        while first - 1 in self._evidence:  # a segment starts afresh after an epoch without it
            first -= 1
        for earlier in range(first, epoch + 1):
            oracle.add(self._evidence[earlier])
        if not (oracle.is_ready and self._evidence[epoch].active):
            raise InputError(f"Epoch {epoch} has no data. Ask about another.")
        encoded = self._encoder.encode(items)
        found = oracle.ask(encoded)
        known = encoded.keys != OTHER
        represented = self._received[epoch] * (1 - self._evidence[epoch].sample.unrepresented)
        ends = widened(found.estimate - found.error, found.estimate + found.error, represented)
        estimate, low, high = within_range(found.estimate, *ends)
        estimate, low = np.where(known, [estimate, low], 0)
        return Frequencies(epoch, items, estimate, low, high, np.where(known, found.unbiased, np.nan))


def _frequency_metric(published: Published, name: str | None, folder: object) -> int:
    """Return the number of the metric with this name that has an oracle, or else of the only one that has."""
    public = published.public_study
    found = {public.metrics[n]["name"]: n for n, statistic in enumerate(public.statistics) if statistic.has_oracle}
    if not found:
        raise InputError(f'{folder} is not a study with kind = "frequency". Its results are in estimates.csv.')
    if name in found or (name is None and len(found) == 1):
        return found[name or next(iter(found))]
    raise InputError(f"Name one of the metrics of frequencies with --metric: {', '.join(found)}.")
