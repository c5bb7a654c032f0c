"""study.json: the public parameters that are needed to read a study's other public files."""

import json
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from ldpstream.protocol.plan import Plan, without_unused
from ldpstream.protocol.segments import segment_text
from ldpstream.protocol.statistics.kinds import KINDS
from ldpstream.protocol.statistics.statistic import Statistic
from ldpstream.schemas.epochs import Epochs
from ldpstream.schemas.records import stamp
from ldpstream.schemas.study import Study

PUBLIC_STUDY = "study.json"


@dataclass(frozen=True)
class PublicStudy:
    """A study's terms, the plan that was made from them, and its dictionary."""

    terms: dict[str, Any]
    plan: Plan
    dictionary: tuple[str, ...] | None
    dictionaries: tuple[tuple[str, ...] | None, ...] = ()
    """Those of the metrics after the first."""
    value: str | None = None
    """The column that an adaptive study's one [statistic] reads. It is no term, since [input] may change."""
    changes_from: int | None = None
    """The first epoch whose answers were tested for changes. Releases 0.1.0 and 0.2.0 wrote none."""
    amendments: tuple[dict[str, Any], ...] = ()
    """The terms of each."""
    utc_offset: int = 0
    """`Study.utc_offset`. It is no term, since releases 0.1.0 and 0.2.0 kept the start in UTC alone."""

    @classmethod
    def of(cls, study: Study, terms: dict[str, Any], plan: Plan, changes_from: int = 1) -> "PublicStudy":
        """Return that of a study, with the terms and the plan that it started with."""
        first, *others = (metric.statistic.known_items for metric in study.all_metrics)
        value = study.input.value if study.is_adaptive and not study.metrics else None
        amendments = tuple(study.amendment_terms)
        return cls(terms, plan, first, tuple(others), value, changes_from, amendments, study.utc_offset)

    @property
    def epochs(self) -> Epochs:
        """The epochs, with the latest count or horizon."""
        return Epochs.of_terms(self.terms, self.amendments)

    @property
    def metrics(self) -> list[dict[str, Any]]:
        """The terms of each metric, or of the one [statistic], which has the study's name."""
        own = {key.removeprefix("statistic."): each for key, each in self.terms.items() if key.startswith("statistic.")}
        if self.value:
            own["value"] = self.value
        first = self.terms.get("metrics") or [own | {"name": segment_text(self.terms["name"])}]
        return [*first, *(metric for each in self.amendments for metric in each.get("metrics", ()))]

    @property
    def statistics(self) -> list[Statistic]:
        """The statistic of each metric."""
        pairs = zip(self.metrics, (self.dictionary, *self.dictionaries), strict=True)
        return [KINDS[terms["kind"]].of(terms | {"dictionary": dictionary}) for terms, dictionary in pairs]

    def encode(self) -> bytes:
        """Return the file's contents."""
        record = stamp(self.plan.fingerprint) | _ADAPTER.dump_python(
            self,
            mode="json",
            exclude={name for name in ("dictionaries", "value", "amendments", "utc_offset") if not getattr(self, name)},
        )
        record["plan"] = without_unused(record["plan"])
        return json.dumps(record, indent=1, ensure_ascii=False).encode()

    @classmethod
    def decode(cls, stored: bytes) -> "PublicStudy":
        """Return what `encode` was given. Raises ValueError if that cannot be done."""
        return _ADAPTER.validate_json(stored)


_ADAPTER = TypeAdapter(PublicStudy)
