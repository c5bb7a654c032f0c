"""Asks a published frequency oracle about any strings."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldpstream.protocol.arrays import Floats
from ldpstream.protocol.center.center import oracle_for
from ldpstream.protocol.center.global_update import GlobalUpdate
from ldpstream.protocol.center.readings import within_range
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.items import OTHER, ItemEncoder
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
    """From the newest reports alone, neither smoothed nor clipped. NaN for an item outside the dictionary."""


class Oracle:
    """The frequency oracles in an output folder, or in a copy of its `public/`. It needs no key and no events."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        published = Published(folder)
        self._plan = published.public_study.plan
        if self._plan.listing is None:
            raise InputError(f'{folder} is not a study with kind = "frequency". Its results are in estimates.csv.')
        self._encoder = ItemEncoder(published.public_study.dictionary)
        global_update = GlobalUpdate(self._plan)
        self._evidence = [global_update.end_epoch(tally)[0] for tally in published.tallies()]

    @property
    def epochs(self) -> int:
        """How many epochs are closed."""
        return len(self._evidence)

    def query(self, items: Sequence[str], *, epoch: int | None = None) -> Frequencies:
        """Return the items' shares in an epoch, by default the last closed.

        Items outside the dictionary were counted together. Each gets the estimate 0, and an interval
        from 0 up to what all of them may have had.
        """
        if isinstance(items, str) or not len(items):
            raise InputError(f"Give a list of one or more items, not {items!r}.")
        epoch = self.epochs if epoch is None else epoch
        if not 1 <= epoch <= self.epochs:
            closed = f"The closed epochs are 1 to {self.epochs}" if self.epochs else "No epoch is closed yet"
            raise InputError(f"Epoch {epoch} has no oracle. {closed}.")
        oracle = oracle_for(self._plan)
        for evidence in self._evidence[:epoch]:
            oracle.add(evidence)
        if not (oracle.is_ready and self._evidence[epoch - 1].active):
            raise InputError(f"Epoch {epoch} has no data. Ask about another.")
        encoded = self._encoder.encode(items)
        answers = oracle.ask(encoded)
        known = encoded.keys != OTHER
        estimate, low, high = within_range(
            answers.estimate, answers.estimate - answers.error, answers.estimate + answers.error
        )
        return Frequencies(epoch, items, estimate * known, low * known, high, np.where(known, answers.unbiased, np.nan))
