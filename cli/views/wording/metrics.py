"""What several commands say of a study's metrics: their names, what clamps them, and what they leave unprotected."""

from collections.abc import Iterator, Sequence
from typing import Any

from ldpstream.schemas.exposures import public_columns
from ldpstream.schemas.study import Study


def if_named(study: Study, words: str, otherwise: str = "") -> str:
    """Return words that tell metrics apart, unless the study has just a [statistic], which has no name to tell."""
    return words if study.names_metrics else otherwise


def json_of_metrics(study: Study, facts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the first metric's facts at the top level and, if the study has [[metrics]], all of theirs in a list."""
    return facts[0] | ({"metrics": facts} if study.names_metrics else {})


def unprotected(study: Study) -> Iterator[str]:
    """Yield which columns the guarantee leaves out, if there are any."""
    if columns := ", ".join(public_columns(study)):
        yield f"Like who is active and when, segments and the columns of a public filter are not protected: {columns}."


def clamping(study: Study) -> Iterator[str]:
    """Yield how user_range changes what is tracked, for each metric that has one."""
    for metric in study.all_metrics:
        if metric.statistic.clamps_users:
            lowest, highest = metric.statistic.bounds
            own = "sums" if metric.statistic.is_of_users else "means"
            yield (
                f"Because of user_range, {metric.name} is the mean of users' own {own} after each is clamped to "
                f"[{lowest:g}, {highest:g}]: one beyond an end counts as that end."
            )
