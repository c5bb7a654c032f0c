"""Writes the plan that applications ship."""

from pathlib import Path

from ldpstream.cli import terminal
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.errors import InputError
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.plain import to_json
from ldpstream.schemas.study import Study


def write_plan(study: Study, out: Path) -> None:
    """Compile a study, and say what a device that follows it can lose."""
    if out.suffix.lower() != ".json":
        raise InputError(f"--out should end in .json, which is how a client knows a plan from a study, unlike {out}.")
    plan = compiled(study)
    out.write_text(to_json(plan) + "\n", encoding="utf-8")
    loss = rounded_up(max(audit(own).epsilon_spent for own in plan.plans))
    fields = [*(name for metric in plan.metrics for name in (metric.value, *metric.where)), *study.segments]
    terminal.say(
        f"Wrote {out}. A device that follows it loses at most ε = {loss}, whatever a collector says.",
        f"The fields of an event: {', '.join(dict.fromkeys(fields))}.",
    )
    if study.is_adaptive:
        public = ["in which epochs it was active", *[f"its {name}" for name in study.segments]]
        terminal.say(f"Not protected: a device's id, {', '.join(public)}.")
    else:
        terminal.warn('The JavaScript client follows only calibration = "adaptive". The Python client takes this plan.')
