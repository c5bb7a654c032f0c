"""What several commands say about a study's choices."""

from collections.abc import Iterator

from ldpstream.schemas.study import Study


def unprotected(study: Study) -> Iterator[str]:
    """Yield which columns the guarantee leaves out, if there are any."""
    filters = (name for statistic in study.statistics for name in statistic.where or ())
    if columns := ", ".join(dict.fromkeys([*study.segments, *filters])):
        yield f"Like who is active and when, segments and the columns in a `where` are not protected: {columns}."


def clamping(study: Study) -> Iterator[str]:
    """Yield how user_range changes what is tracked."""
    for metric, plan in zip(study.all_metrics, study.plan().per_metric, strict=True):
        if plan.user_range:
            lowest, highest = metric.statistic.bounds
            yield (
                f"Because of user_range, {metric.name} is the mean of users' own means after each is clamped to "
                f"[{lowest:g}, {highest:g}]: one beyond an end counts as that end."
            )
