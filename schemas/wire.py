"""What devices and a collector say to each other. docs/wire.md describes it."""

import hashlib
import json
from dataclasses import asdict
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter
from typing_extensions import TypedDict

from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.plan import Plan

NOTICE = "bulletin.json"
Count = Annotated[int, Field(strict=True, ge=0, lt=2**53)]
UserId = Annotated[str, Field(min_length=1, max_length=256)]


class Report(TypedDict):
    """One randomized message."""

    fingerprint: str
    user: UserId
    epoch: Count
    kind: Literal["vote", "estimate"]
    value: Count


REPORT = TypeAdapter(Report)
REPORTS = TypeAdapter(list[Report])


class Notice(BaseModel):
    """The bulletin: which messages are wanted now, and what has been decided."""

    model_config = ConfigDict(frozen=True)

    fingerprint: str
    plan: str
    """A hash of the parts of the plan that devices and the collector must agree on."""
    epoch: Count
    phase: Literal["wait", "vote", "estimate", "done"]
    updates: Count
    last_update: Count
    deadline: float | None
    """When the phase ends, in Unix seconds."""

    @property
    def bulletin(self) -> Bulletin:
        """What the protocol needs of it."""
        return Bulletin(self.epoch, self.updates, self.last_update)


def plan_hash(plan: Plan) -> str:
    """Return 16 hex digits that identify a plan's roles and randomizers."""
    parts = {name: asdict(getattr(plan, name)) for name in ("roles", "vote", "estimate")}
    parts |= {"poll": asdict(plan.poll)} if plan.poll else {}
    return hashlib.sha256(json.dumps(parts, sort_keys=True, separators=(",", ":")).encode()).hexdigest()[:16]
