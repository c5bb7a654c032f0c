"""Users of an app whose versions come and go, taken through the real protocol."""

from dataclasses import dataclass

import numpy as np

from ldpstream.analysis.simulation.protocol_run import run_protocol
from ldpstream.protocol.segments import segment_key
from ldpstream.protocol.user.activity import Activity
from ldpstream.schemas import parse_study
from support.report_folders import publish_readings
from support.worlds import adaptive_keys

NAMES = {segment_key(str(number)): str(number) for number in range(4)}


@dataclass
class App:
    """`version` gives an epoch's users their versions, from 0, and `rate` gives those their chances of a crash."""

    users: int
    version: object
    rate: object
    seed: int = 0

    def present(self, epoch):
        self.epoch, self.random = epoch, np.random.default_rng([self.seed, epoch])
        return np.arange(self.users)

    def draw(self, epoch, users, *, are_present=True):
        crashed = self.random.random(len(users)) < self.rate(epoch, self.version(epoch, users))
        return Activity(users, np.ones(len(users)), crashed.astype(float))

    def segments(self, users):
        return np.array(list(NAMES))[self.version(self.epoch, users).astype(int), None]

    def publish(self, folder, days, **keys):
        keys = adaptive_keys(days, epsilon=4.0, segments={"version": "any"}) | keys
        readings = list(run_protocol(parse_study(keys), self, self.seed, days, self.segments, NAMES))
        return publish_readings(folder, keys, readings)
