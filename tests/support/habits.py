"""Many devices with habits of syncing, before the real `OpenEpochs`, but with no files of their own and no HTTP."""

from dataclasses import dataclass

import numpy as np

from ldpstream.devices.collector.exchanges import exchange_for
from ldpstream.devices.collector.interface import Count
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.user.activity import Activity
from ldpstream.protocol.user.users import Ledger, Users
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.folder import Folder
from support import worlds
from support.collectors import Clock

EVENTS = 50


@dataclass
class Habit:
    """Devices that are active in every epoch, and sync at the same hours."""

    devices: int
    rate: object
    """A function of the epoch."""
    syncs: object
    """A function of the hours since the start."""


class Group:
    def __init__(self, habit, name, plan, seed):
        digests = digest(f"{name}-{number}" for number in range(habit.devices))
        self.users = Users(plan, Noise(worlds.key(seed), plan.fingerprint), digests, Ledger.blank(plan, digests))
        self.habit, self.random, self.tallies = habit, np.random.default_rng([seed, name]), {}

    def sync(self, bulletin):
        count = self.habit.devices
        self.tallies.setdefault(bulletin.epoch, Tally(bulletin.epoch, absent=count))
        for each in bulletin.open:
            if not self.tallies.get(each.epoch, Tally()).active:
                means = self.random.binomial(EVENTS, self.habit.rate(each.epoch), count) / EVENTS
                activity, (posted,) = Activity(np.arange(count), np.full(count, EVENTS), means), each.metrics
                self.tallies[each.epoch] = self.turn(posted, activity).tally

    def turn(self, posted, activity):
        return self.users.run_epoch(posted.before_vote, activity, lambda _: posted.decision)


class Crowd:
    def __init__(self, study, habits, out, seed=0, grace=None):
        self.study, self.plan, self.out, self.grace, self.clock = study, study.plan(), str(out), grace, Clock()
        self.groups = [Group(habit, number, self.plan, seed) for number, habit in enumerate(habits)]
        self.hour = 0
        self.start()

    def start(self):
        folder = Folder(LocalFiles(), self.out, self.study)
        with folder.opened(self.plan, None, None) as state:
            exchange = exchange_for(self.study, self.plan, grace=self.grace)
            self.epochs = exchange.timeline(folder, state, self, self.clock)

    def run(self, days):
        while self.hour < 24 * days:
            self.clock.days = self.hour / 24
            self.bulletin = self.epochs.advance()
            for group in self.groups:
                if group.habit.syncs(self.hour):
                    group.sync(self.bulletin)
            self.hour += 1

    def truth(self, epoch):
        habits = [group.habit for group in self.groups]
        return np.average([habit.rate(epoch) for habit in habits], weights=[habit.devices for habit in habits])

    def count(self, bulletin, closing, state):
        parts = (
            [g.tallies[e] for g in self.groups if e in g.tallies] for e in range(state.closed + 1, bulletin.epoch + 1)
        )
        return Count([Tally.sum(own) for own in parts if own])
