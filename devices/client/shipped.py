"""Reads what an application ships: a compiled plan or, where all of ldpstream is installed, a study."""

import os
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.compiled_plan import CompiledPlan, Rules, parse_compiled

if TYPE_CHECKING:
    from ldpstream.schemas.study import Study

Shipped: TypeAlias = "Study | Mapping[str, Any] | str | os.PathLike[str]"


def read_shipped(shipped: Shipped) -> tuple[Rules, Callable[[], CompiledPlan]]:
    """Return the rules, and a way to get the whole plan. From a study that takes the planner, and some time."""
    if isinstance(shipped, Mapping):
        plan = parse_compiled(dict(shipped))
    elif isinstance(shipped, str | os.PathLike) and Path(shipped).suffix.lower() == ".json":
        try:
            plan = _parsed(Path(shipped).read_bytes(), os.fspath(shipped))
        except OSError as error:
            raise InputError(f"Cannot read the plan {shipped}: {error.strerror}.") from None
    else:
        return _from_study(shipped)
    return plan, lambda: plan


_parsed = lru_cache(maxsize=4)(parse_compiled)


def _from_study(given: "Study | str | os.PathLike[str]") -> tuple[Rules, Callable[[], CompiledPlan]]:
    try:
        from ldpstream.schemas.compiling import compiled, rules_of
        from ldpstream.schemas.study_file import as_study
    except ImportError:
        raise InputError(
            f"This client takes a plan.json, and not {given}. Make one with `ldpstream compile`."
        ) from None
    study = as_study(given)
    return rules_of(study), lambda: compiled(study)
