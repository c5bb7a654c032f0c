"""Stands for the network and the collector of one device, in a study of any calibration with daily epochs."""

import json
import math

from ldpstream.devices import Client
from ldpstream.protocol.noise import Noise, digest
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.json_records import to_json
from support.collectors import Clock

_CALLS_NOBODY = {"next_review": 99, "usual_gap": 1.0, "pace": 0.0, "burst": 0.0, "burst_end": 0, "attrition": []}
RESPONDENTS = {"pace": 1e15}
VOTERS = {"voters_since": 1, "voter_hazard": 0.8}


class ScriptedCollector:
    def __init__(self, study):
        self.plan, self.clock = json.loads(to_json(compiled(study))), Clock(0.5)
        self.requests, self.received, self.drops_replies = 0, [], False

    def open(self, epochs, schedule):
        """Post an adaptive study's bulletin, in which some epochs are open."""
        schedule = _CALLS_NOBODY | {"voters_since": 0, "voter_hazard": 0.0, "voter_turns": 0} | schedule

        def posted(epoch):
            decision = {"epoch": epoch, "updates": 1, "last_update": 1, "schedule": schedule}
            own = {"decision": decision, "voters_since": schedule["voters_since"]}
            return {"epoch": epoch, "deadline": 0, "metrics": [own]}

        self.bulletin = {"fingerprint": self.plan["fingerprint"], "plans": self.plan["plan_hashes"], "closed": 0}
        self.bulletin |= {"epoch": math.ceil(self.clock.days), "time": self.clock(), "time_step": 600}
        self.bulletin |= {"open": [posted(epoch) for epoch in epochs]}

    def begin_phase(self, epoch, phase):
        """Post the bulletin of a study with phases, whose only update was in the first epoch."""
        self.bulletin = {"fingerprint": self.plan["fingerprint"], "plan": self.plan["plan_hashes"][0], "deadline": 0}
        self.bulletin |= {"epoch": epoch, "phase": phase, "updates": 1, "last_update": 1}

    def __call__(self, route, body=None):
        self.requests += 1
        if body is None:
            return json.dumps(self.bulletin).encode()
        if route.endswith("unknown-plan"):
            return b"{}"
        sent = json.loads(body)
        self.received += sent if isinstance(sent, list) else [sent]
        if self.drops_replies:
            raise TimeoutError
        return b'{"accepted": 1, "refused": []}'

    def connect(self, path, user=None, **keys):
        """By default the user has the highest lot of a hundred, and so is among the first to be called."""
        fingerprint = self.plan["fingerprint"]
        source = Noise(keys["key"], fingerprint) if "key" in keys else Noise.public(fingerprint)
        lots = source.draw(digest(map(str, range(100))), 0, "role")
        user = user or str(lots.argmax())
        # With no key, a device's own lot could not be chosen, so it gets the public one of an older plan.
        plan = self.plan if "key" in keys else self.plan | {"unlinked": False}
        client = Client(plan, path, "http://127.0.0.1:1", user=user, clock=self.clock, **keys)
        client._call, client._hide_duration = self, lambda *_: None
        return client
