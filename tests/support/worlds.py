"""Studies and made-up users for the tests."""

import hashlib
import json
from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ldpstream.protocol.center import Center, EpochRecord
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.statistics.distribution import Distribution
from ldpstream.protocol.statistics.frequency import Frequency
from ldpstream.protocol.statistics.rate import Rate
from ldpstream.protocol.user.activity import History, to_fixed
from ldpstream.protocol.user.population import Population
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.schemas import parse_study

START = np.datetime64("2024-01-01T00:00:00", "us")
DAY = np.timedelta64(1, "D")

Event = namedtuple("Event", "user time value weight")


@dataclass
class EventClass:
    user: str
    time: object
    value: float
    weight: int


def statistic_for(plan, dictionary=None):
    """Return a statistic whose estimator reads a plan's answers."""
    if plan.bins:
        return Distribution(edges=tuple(range(1, plan.bins)))
    return Frequency(dictionary) if plan.listing else Rate()


def follow(population, plan, noise, dictionary, epochs):
    """Run a whole study, users and center, epoch by epoch. The ledger is spent."""
    users = Users(plan, noise, population.digests, population.ledger)
    center = Center(plan, statistic_for(plan, dictionary), 0.05)
    for epoch in range(1, (epochs if plan.epochs > plan.horizon else plan.epochs) + 1):
        sent = users.run_epoch(center.scheduler.bulletin, population.history.at(epoch), center.scheduler.decide)
        yield sent, center.close(EpochRecord(sent.tally))


def key(seed=0):
    return hashlib.sha256(f"test key {seed}".encode()).digest()


def study_keys(count=12, **keys):
    return {
        "name": "test",
        "epsilon": 2.0,
        "users": 6000,
        "epochs": {"start": "2024-01-01T00:00:00Z", "length": "1d", "count": count},
        "input": {"weight": "weight"},
        "statistic": {"kind": "rate"},
    } | keys


def adaptive_keys(count=None, horizon=None, **keys):
    epochs = {"start": "2024-01-01T00:00:00Z", "length": "1d"} | ({"count": count} if count else {"horizon": horizon})
    return {k: v for k, v in study_keys(calibration="adaptive", epochs=epochs).items() if k != "users"} | keys


def study(count=12, **keys):
    return parse_study(study_keys(count, **keys))


def toml(keys):
    sections = {name: values for name, values in keys.items() if isinstance(values, dict)}
    lines = [f"{name} = {_inline(value)}" for name, value in keys.items() if name not in sections]
    for section, values in sections.items():
        lines += [f"[{section}]", *(f"{name} = {_inline(value)}" for name, value in values.items())]
    return "\n".join(lines) + "\n"


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {_inline(each)}" for name, each in value.items()) + "}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list | tuple) else json.dumps(value)


@dataclass
class World:
    """`events[t, i]` events with mean `means[t, i]` for user i in epoch t + 1; 0 events means idle."""

    events: np.ndarray
    means: np.ndarray
    dictionary = None

    @classmethod
    def draw(cls, rates, users, events=400, active=1.0, seed=0):
        random = np.random.default_rng(seed)
        shape = (len(rates), users)
        counts = np.broadcast_to(events, shape) * (random.random(shape) < active)
        hits = random.binomial(counts, np.reshape(rates, (len(rates), -1)))
        return cls(counts, hits / np.maximum(counts, 1))

    @property
    def ids(self):
        return [f"user-{number}" for number in range(self.events.shape[1])]

    @property
    def truth(self):
        active = self.events > 0
        return (self.means * active).sum(axis=1) / np.maximum(active.sum(axis=1), 1)

    def population(self, plan):
        epochs, users, weights, values = self.rows()
        values = self.encoder.encode(values) if plan.listing else to_fixed(weights * values)
        history = History.of(epochs + 1, users, to_fixed(weights), values)
        return Population(digest(self.ids), Ledger.blank(plan, digest(self.ids)), history)

    def rows(self):
        epochs, users = np.nonzero(self.events)
        return epochs, users, self.events[epochs, users], self.means[epochs, users]

    def follow(self, plan, seed=0, label=b""):
        """Run the protocol alone, and return its exchanges, its readings and the final ledger."""
        population = self.population(plan)
        noise = Noise(key(seed), plan.fingerprint, label)
        exchanges, readings = zip(*follow(population, plan, noise, self.dictionary, len(self.events)), strict=True)
        return exchanges, readings, population.ledger

    def table(self, seed=0):
        """Return a row for each active user and epoch, at a random time of day, in random order."""
        random = np.random.default_rng(seed)
        epochs, users, weights, values = self.rows()
        rows = {
            "user": pa.array(self.ids).take(users),
            "time": START + epochs * DAY + random.integers(0, 86400, len(users)).astype("timedelta64[s]"),
            "value": values,
            "weight": weights,
        }
        return pa.table(rows).take(random.permutation(len(users)))


@dataclass
class ItemWorld(World):
    """As `World`, with `means[t, i, v]` the share of `items[v]`."""

    items: list
    dictionary: tuple | None

    @classmethod
    def draw(cls, shares, items, users, events=100, active=1.0, dictionary=True, seed=0):
        random = np.random.default_rng(seed)
        counts = events * (random.random((len(shares), users)) < active)
        drawn = random.multinomial(counts, np.reshape(shares, (len(shares), -1, len(items))))
        return cls(counts, drawn / events, items, tuple(sorted(items)) if dictionary else None)

    @property
    def encoder(self):
        return ItemEncoder(self.dictionary)

    @property
    def truth(self):
        return self.means.sum(axis=1) / (self.events > 0).sum(axis=1)[:, None]

    def rows(self):
        epochs, users, items = np.nonzero(self.means)
        weights = np.rint(self.events[epochs, users] * self.means[epochs, users, items])
        return epochs, users, weights, [self.items[item] for item in items]


ITEMS = ["/home", "007", "=1+1", "café"]
CASES = ["paper", "tuned", "paper items", "tuned items", "discovered items", "adaptive", "adaptive items"]


def frequency(items=ITEMS, **keys):
    return {"kind": "frequency"} | ({"dictionary": list(items)} if items else {}) | keys


def small():
    return World.draw([0.2, 0.2, 0.7, 0.7], 400, events=50, active=0.9)


def at_the_caps(calibration):
    """Return a study's keys, and users who change so often that they spend all they have."""
    if calibration.startswith("adaptive"):
        keys = adaptive_keys(horizon=40, epsilon=4.0)
        if calibration == "adaptive":
            return keys, World.draw(np.where(np.arange(50) // 11 % 2, 0.8, 0.2), 6000, events=100, active=0.9)
        shares = 0.9 * np.eye(4)[np.arange(36) // 9 % 4] + [0.1, 0, 0, 0]
        return keys | {"statistic": frequency()}, ItemWorld.draw(shares, ITEMS, 7000, active=0.9)
    if calibration == "paper items":
        expect = {"events_per_epoch": 1000}
        keys = study_keys(12, calibration="paper", epsilon=20.0, users=600, expect=expect, statistic=frequency())
        steps = np.arange(12)[:, None] + np.arange(600) % 2
        return keys, ItemWorld.draw(np.eye(4)[steps // 2 % 4], ITEMS, 600, events=1000, active=0.95)
    if calibration.endswith("items"):
        listed = calibration == "tuned items"
        statistic = frequency() if listed else frequency(None, longest=6)
        keys = study_keys(
            30, epsilon=4.0, users=5000, expect={"changes": 2, "smallest_change": 0.5}, statistic=statistic
        )
        shares = 0.9 * np.eye(4)[np.arange(30) // 5 % 4] + [0.1, 0, 0, 0]
        return keys, ItemWorld.draw(shares, ITEMS, 5000, active=0.9, dictionary=listed)
    if calibration == "paper":
        keys = study_keys(16, calibration="paper", epsilon=12.0, users=3000, expect={"events_per_epoch": 2000})
        # Two halves change in turn, so a counter that was reset at an update would show.
        steps = np.arange(16)[:, None] + np.arange(3000) % 2
        return keys, World.draw(np.where(steps // 2 % 2, 0.98, 0.02), 3000, events=2000, active=0.95)
    keys = study_keys(40, epsilon=3.0, users=6000, expect={"changes": 2, "smallest_change": 0.4})
    return keys, World.draw(np.where(np.arange(40) // 6 % 2, 0.8, 0.2), 6000, events=100, active=0.9)
