"""The bulletin as it is served: the same bytes for everyone, with a tag and a lifetime for caches."""

import hashlib
from dataclasses import dataclass, replace

from ldpstream.protocol.parts.models import AdaptiveModel
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import AdaptiveBulletin, PhaseBulletin
from ldpstream.schemas.json_records import to_json

MOST_CACHE_SECONDS = 3600
_STEPS_IN_AN_EPOCH, _LONGEST_STEP = 48, 600.0


@dataclass(frozen=True)
class Served:
    """A body, and until when it holds."""

    body: bytes
    tag: str
    expires: float | None

    def headers(self, now: float) -> dict[str, str]:
        """Return those that caches go by."""
        left = MOST_CACHE_SECONDS if self.expires is None else int(self.expires - now)
        return {"ETag": self.tag, "Cache-Control": f"public, max-age={min(MOST_CACHE_SECONDS, max(0, left))}"}

    def is_among(self, tags: str) -> bool:
        """Return whether If-None-Match names it. A proxy that compresses makes the tag a weak one."""
        return bool({self.tag, "*"} & {each.strip().removeprefix("W/") for each in tags.split(",")})


class BulletinCache:
    """Encodes a bulletin once. In an adaptive study it gets the time, by which devices set their clocks."""

    def __init__(self, plan: Plan) -> None:
        in_a_day = plan.model.epochs_in_a_day if isinstance(plan.model, AdaptiveModel) else None
        self._step = min(_LONGEST_STEP, 86_400 / in_a_day / _STEPS_IN_AN_EPOCH) if in_a_day else _LONGEST_STEP
        self._last: tuple[PhaseBulletin | AdaptiveBulletin, float, Served] | None = None

    def served(self, notice: PhaseBulletin | AdaptiveBulletin, now: float) -> Served:
        """Return what to serve now."""
        time = now - now % self._step
        if self._last is None or self._last[0] is not notice or self._last[1] != time:
            if isinstance(notice, AdaptiveBulletin):
                body, expires = to_json(replace(notice, time=time, time_step=self._step)), time + self._step
                tag = hashlib.sha256(body.encode()).hexdigest()[:32]
                self._last = notice, time, Served(body.encode(), f'"{tag}"', expires)
            else:
                tag = f"{notice.plan}-{notice.epoch}-{notice.phase}-{notice.deadline}"
                self._last = notice, time, Served(to_json(notice).encode(), f'"{tag}"', notice.deadline)
        return self._last[2]
