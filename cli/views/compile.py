"""What `compile` does and prints: it writes the plan that applications ship."""

import json
from pathlib import Path

from ldpstream.cli import terminal
from ldpstream.cli.views.wording.metrics import unprotected
from ldpstream.protocol.accountant import audit, rounded_up
from ldpstream.protocol.errors import InputError, naming_full_disk
from ldpstream.schemas.compiling import compiled
from ldpstream.schemas.exposures import exposures_if_missing
from ldpstream.schemas.json_records import to_json
from ldpstream.schemas.study import Study

_UNLINKED = (
    "Not protected: a device's address, and when it calls. Each report has an id of its own, unless the application "
    "gives the client both a user and a token."
)


def write_plan(study: Study, out: Path) -> None:
    """Compile a study, and say what a device that follows it can lose."""
    if out.suffix.lower() != ".json":
        raise InputError(f"--out should end in .json, which is how a client knows a plan from a study, unlike {out}.")
    plan = compiled(study)
    _warn_if_another_study(out, plan.fingerprint)
    with naming_full_disk(out):
        out.write_text(to_json(plan) + "\n", encoding="utf-8")
    loss = rounded_up(max(audit(own).epsilon_spent for own in plan.plans))
    fields = [*(name for metric in plan.metrics for name in (metric.value, *metric.where)), *study.segments]
    terminal.say(
        f"Wrote {out}. A device that follows it loses at most ε = {loss}, whatever a server asks of it.",
        f"Your application gives the client these fields of each event: {', '.join(dict.fromkeys(fields))}.",
    )
    exposed = _UNLINKED if plan.unlinked else "Not protected: a device's id, its address, and when it is active."
    terminal.say(exposed, *unprotected(study))
    terminal.say(*(each.message for each in exposures_if_missing(study)))
    if not study.is_adaptive:
        terminal.warn('The JavaScript client follows only calibration = "adaptive". The Python client takes this plan.')


def _warn_if_another_study(out: Path, fingerprint: str) -> None:
    """Warn if a file is a plan with another fingerprint. Only that is read, so a plan of any format is recognized."""
    try:
        old = json.loads(out.read_bytes()) if out.is_file() else None
    except (OSError, ValueError, RecursionError):
        return
    if isinstance(old, dict) and old.get("fingerprint", fingerprint) != fingerprint:
        terminal.warn(
            f"Replacing {out}, which is the plan of another study: {old.get('name')!r}, with the fingerprint "
            f"{old['fingerprint']!r}. Any edit outside [input] but an amendment makes a new study. Every device of the "
            "old plan needs a new store for this one, and spends a new ε on top of what it has spent. If you did not "
            "mean that, undo the edit and compile again before you ship."
        )
