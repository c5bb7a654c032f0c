"""study.json: the public parameters that are needed to read a study's other public files."""

import json
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from ldpstream.protocol.plan import Plan, without_unused
from ldpstream.schemas.records import stamp

PUBLIC_STUDY = "study.json"


@dataclass(frozen=True)
class PublicStudy:
    """A study's terms, the plan that was made from them, and its dictionary."""

    terms: dict[str, Any]
    plan: Plan
    dictionary: tuple[str, ...] | None
    dictionaries: tuple[tuple[str, ...] | None, ...] = ()
    """Those of the metrics after the first."""

    def encode(self) -> bytes:
        """Return the file's contents."""
        record = stamp(self.plan.fingerprint) | _ADAPTER.dump_python(
            self, mode="json", exclude=set() if self.dictionaries else {"dictionaries"}
        )
        record["plan"] = without_unused(record["plan"])
        return json.dumps(record, indent=1, ensure_ascii=False).encode()

    @classmethod
    def decode(cls, stored: bytes) -> "PublicStudy":
        """Return what `encode` was given. Raises ValueError if that cannot be done."""
        return _ADAPTER.validate_json(stored)


_ADAPTER = TypeAdapter(PublicStudy)
