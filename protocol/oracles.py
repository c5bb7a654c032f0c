"""Frequency oracles: they answer for any item, from the tallied reports since the last change."""

import math
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.belief import Z_95, Belief, FilterModel
from ldpstream.protocol.filtering import VARIANCE_MEMORY
from ldpstream.protocol.holding import HoldModel
from ldpstream.protocol.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.items import Words
from ldpstream.protocol.messages import Counts
from ldpstream.protocol.readings import Evidence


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


class HeldOracle:
    """The paper's oracle, ⟨Φe_v, ỹ⟩ for the last update's ỹ, with a Hoeffding interval."""

    def __init__(self, model: HoldModel, randomizer: ProjectionRandomizer) -> None:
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
        self._unnoticed = math.inf if self._is_stale else self._model.unnoticed_in(evidence)

    def ask(self, words: Words) -> Answers:
        """Answer for the epoch last added."""
        randomizer, reports = self._randomizer, self._reports.total
        estimate = debiased(randomizer, randomizer.support(self._reports, words), reports)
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

    def ask(self, words: Words) -> Answers:
        """Answer for the epoch last added."""
        if len(words.keys) > _MOST_FOLLOWED or len(self._epochs) == 1:
            return self._fresh(words).answers(self._epochs[-1].active)
        keys, firsts = np.unique(words.keys, return_index=True)
        new = words[firsts[~np.isin(keys, self._followed.words.keys)] if self._followed else firsts]
        if self._followed is None:
            self._followed = self._fresh(new)
        else:
            self._followed.catch_up(self._epochs)
            if len(new.keys):
                self._followed.extend(self._fresh(new))
        places = {key: place for place, key in enumerate(self._followed.words.keys.tolist())}
        chosen = [places[key] for key in words.keys.tolist()]
        answers = self._followed.answers(self._epochs[-1].active)
        return Answers(answers.estimate[chosen], answers.error[chosen], answers.unbiased[chosen])

    def _fresh(self, words: Words) -> "_Followed":
        followed = _Followed(self._model, self._randomizer, words, self._epochs[0].reports)
        followed.catch_up(self._epochs)
        return followed


_MOST_FOLLOWED = 1000


class _Followed:
    """The filter's state for some items. The mixture is set up only when a second epoch needs it."""

    def __init__(self, model: FilterModel, randomizer: HadamardRandomizer, words: Words, first: Counts) -> None:
        self._model, self._randomizer, self.words = model, randomizer, words
        self._seen = 1
        self._hits, self._tries = np.full(len(words.keys), 2.0), 4.0
        self._unbiased, self._noise = self._measure(first)
        self._belief: Belief | None = None

    def catch_up(self, epochs: list[Evidence]) -> None:
        for evidence in epochs[self._seen :]:
            if self._belief is None:
                self._belief = Belief(self._model, self._unbiased)
                self._belief.observe(self._unbiased, self._noise)
            self._belief.advance(evidence)
            if evidence.reports.total:
                self._unbiased, self._noise = self._measure(evidence.reports)
                self._belief.observe(self._unbiased, self._noise)
        self._seen = len(epochs)

    def extend(self, other: "_Followed") -> None:
        self.words = self.words.followed_by(other.words)
        self._hits = np.concatenate([self._hits, other._hits])
        self._unbiased = np.concatenate([self._unbiased, other._unbiased])
        if self._belief and other._belief:
            self._belief.extend(other._belief)

    def answers(self, active: float) -> Answers:
        mean, variance = self._belief.summary() if self._belief else (self._unbiased, self._noise)
        share = np.clip(mean, 0, 1)
        # The share among the users who happen to be active scatters around the level.
        return Answers(mean, Z_95 * np.sqrt(variance + share * (1 - share) / max(active, 1)), self._unbiased)

    def _measure(self, reports: Counts) -> tuple[Floats, Floats]:
        """Return each item's debiased frequency in one epoch, and its variance."""
        randomizer, total = self._randomizer, reports.total
        support = randomizer.support(reports, self.words)
        kept = min(1, VARIANCE_MEMORY / self._tries)
        self._hits, self._tries = self._hits * kept + support, self._tries * kept + total
        chance = np.clip(self._hits / self._tries, randomizer.stray_chance, max(0.5, randomizer.stray_chance))
        signal = randomizer.hit_chance - randomizer.stray_chance
        return debiased(randomizer, support, total), chance * (1 - chance) / (signal**2 * total)
