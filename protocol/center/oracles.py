"""Frequency oracles: they answer for any item, from the tallied reports since the last change."""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.filter import Z_95, MixtureFilter
from ldpstream.protocol.center.last_update import unnoticed
from ldpstream.protocol.center.mean_filter import VARIANCE_MEMORY
from ldpstream.protocol.center.readings import Evidence
from ldpstream.protocol.items import Items
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import FilterModel, LastUpdateModel


@dataclass(frozen=True)
class Answers:
    """For each item, its share of events with a 95% interval, none of them clipped."""

    estimate: Floats
    error: Floats
    unbiased: Floats
    """From the newest reports alone, with no smoothing."""


def debiased(randomizer: HadamardRandomizer | ProjectionRandomizer, support: Floats, reports: int) -> Floats:
    """Return the frequencies that explain this much support."""
    return (support / reports - randomizer.stray_chance) / (randomizer.hit_chance - randomizer.stray_chance)


class LastUpdateOracle:
    """The paper's oracle, ⟨Φe_v, ỹ⟩ for the last update's ỹ, with a Hoeffding interval."""

    def __init__(self, model: LastUpdateModel, randomizer: ProjectionRandomizer) -> None:
        self._model = model
        self._randomizer = randomizer
        self._reports = Counts()
        self._is_stale = False
        self._unnoticed = math.inf

    @property
    def is_ready(self) -> bool:
        """Whether any report has come."""
        return self._reports.total > 0

    def add(self, evidence: Evidence) -> None:
        """Take in one epoch."""
        if evidence.reports.total:
            self._reports = evidence.reports
        self._is_stale = not evidence.reports.total and (self._is_stale or evidence.changed)
        self._unnoticed = math.inf if self._is_stale else unnoticed(self._model, evidence)

    def ask(self, encoded: Items) -> Answers:
        """Answer for the epoch last added."""
        randomizer, reports = self._randomizer, self._reports.total
        estimate = debiased(randomizer, randomizer.support(self._reports, encoded), reports)
        noise = self._model.error(1 / (randomizer.hit_chance - randomizer.stray_chance), reports)
        crosstalk = self._model.error(2, randomizer.projection.width)
        return Answers(estimate, np.full(len(estimate), noise + crosstalk + self._unnoticed), estimate)


class FilteredOracle:
    """Runs the filter on each item that is asked about. It remembers them, so asking again is quick."""

    def __init__(self, model: FilterModel, randomizer: HadamardRandomizer) -> None:
        self._model = model
        self._randomizer = randomizer
        self._epochs: list[Evidence] = []
        self._followed: _Followed | None = None

    @property
    def is_ready(self) -> bool:
        """Whether any report has come since the last change."""
        return bool(self._epochs)

    def add(self, evidence: Evidence) -> None:
        """Take in one epoch."""
        if evidence.changed:
            self._epochs, self._followed = [], None
        if self._epochs or evidence.reports.total:
            self._epochs.append(evidence)

    def ask(self, encoded: Items) -> Answers:
        """Answer for the epoch last added."""
        if len(encoded.keys) > _MOST_FOLLOWED or len(self._epochs) == 1:
            return self._fresh(encoded).answers(self._epochs[-1].active)
        keys, firsts = np.unique(encoded.keys, return_index=True)
        new = encoded[firsts[~np.isin(keys, self._followed.encoded.keys)] if self._followed else firsts]
        if self._followed is None:
            self._followed = self._fresh(new)
        else:
            self._followed.catch_up(self._epochs)
            if len(new.keys):
                self._followed.extend(self._fresh(new))
        places = {key: place for place, key in enumerate(self._followed.encoded.keys.tolist())}
        chosen = [places[key] for key in encoded.keys.tolist()]
        answers = self._followed.answers(self._epochs[-1].active)
        return Answers(answers.estimate[chosen], answers.error[chosen], answers.unbiased[chosen])

    def _fresh(self, encoded: Items) -> "_Followed":
        followed = _Followed(self._model, self._randomizer, encoded, self._epochs[0].reports)
        followed.catch_up(self._epochs)
        return followed


_MOST_FOLLOWED = 1000


class _Followed:
    """The filter's state for some items. The mixture is set up only when a second epoch needs it."""

    def __init__(self, model: FilterModel, randomizer: HadamardRandomizer, encoded: Items, first: Counts) -> None:
        self._model, self._randomizer, self.encoded = model, randomizer, encoded
        self._seen = 1
        self._hits, self._tries = np.full(len(encoded.keys), 2.0), 4.0
        self._unbiased, self._noise = self._measure(first)
        self._filter: MixtureFilter | None = None

    def catch_up(self, epochs: list[Evidence]) -> None:
        for evidence in epochs[self._seen :]:
            if self._filter is None:
                self._filter = MixtureFilter(self._model, self._unbiased)
                self._filter.observe(self._unbiased, self._noise)
            self._filter.advance(evidence)
            if evidence.reports.total:
                self._unbiased, self._noise = self._measure(evidence.reports)
                self._filter.observe(self._unbiased, self._noise)
        self._seen = len(epochs)

    def extend(self, other: "_Followed") -> None:
        self.encoded = self.encoded.followed_by(other.encoded)
        self._hits = np.concatenate([self._hits, other._hits])
        self._unbiased = np.concatenate([self._unbiased, other._unbiased])
        if self._filter and other._filter:
            self._filter.extend(other._filter)

    def answers(self, active: float) -> Answers:
        mean, variance = self._filter.summary() if self._filter else (self._unbiased, self._noise)
        share = np.clip(mean, 0, 1)
        # The share among the users who happen to be active scatters around the level.
        return Answers(mean, Z_95 * np.sqrt(variance + share * (1 - share) / max(active, 1)), self._unbiased)

    def _measure(self, reports: Counts) -> tuple[Floats, Floats]:
        """Return each item's debiased frequency in one epoch, and its variance."""
        randomizer, total = self._randomizer, reports.total
        support = randomizer.support(reports, self.encoded)
        kept = min(1, VARIANCE_MEMORY / self._tries)
        self._hits, self._tries = self._hits * kept + support, self._tries * kept + total
        chance = np.clip(self._hits / self._tries, randomizer.stray_chance, max(0.5, randomizer.stray_chance))
        signal = randomizer.hit_chance - randomizer.stray_chance
        return debiased(randomizer, support, total), chance * (1 - chance) / (signal**2 * total)
