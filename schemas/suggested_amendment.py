"""Works out the amendment that would do what an edit of a running study's top part was meant to."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import tomlkit

from ldpstream.protocol.segments import segment_text
from ldpstream.schemas.study import Study

_AMENDABLE = ("metrics", "statistic.", "segments.", "epochs.count", "epochs.horizon", "focus")
_MOST_ITEMS_SHOWN = 50
_IN_A_FILE = "dictionary.txt"


def amendment_for(before: Mapping[str, Any], study: Study, first: int) -> dict[str, Any] | None:
    """Return the keys of an amendment from an epoch on, given the terms that were stored. None if no amendment can."""
    now: Mapping[str, Any] = study.terms
    changed = [key for key in before.keys() | now.keys() if before.get(key) != now.get(key)]
    if not (study.is_adaptive and all(key.startswith(_AMENDABLE) for key in changed)):
        return None
    columns = sorted(key for key in changed if key.startswith("segments."))
    old_focus, new_focus = before.get("focus", []), now.get("focus", [])
    ended = [each | {"answers": 0} for each in old_focus if not any(_is_same_focus(each, new) for new in new_focus)]
    keys = {
        "segments": {key.removeprefix("segments."): now.get(key, []) for key in columns},
        **{key: now.get(f"epochs.{key}") for key in ("count", "horizon") if f"epochs.{key}" in changed},
        **_changes_of_metrics(before, study),
        "focus": [*ended, *(each for each in new_focus if each not in old_focus)],
    }
    keys = {key: value for key, value in keys.items() if value}
    return {"from": study.epochs.as_written(first)} | keys if keys else None


def as_toml(amendment: Mapping[str, Any]) -> str:
    """Return an amendment as it is written in a study file."""
    sections = [("amendments", amendment)]
    sections += [(f"amendments.{key}", each) for key in ("metrics", "focus") for each in amendment.get(key, ())]
    lines = []
    for name, keys in sections:
        own = ((key, value) for key, value in keys.items() if name != "amendments" or key not in ("metrics", "focus"))
        lines += [f"[[{name}]]", *(f"{key} = {_inline(value).as_string()}" for key, value in own), ""]
    return "\n".join(lines).rstrip()


def _inline(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return tomlkit.item(value)
    table = tomlkit.inline_table()
    table.update({key: _inline(each) for key, each in value.items()})
    return table


def _is_same_focus(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return all(one.get(key) == other.get(key) for key in ("metric", "segment"))


def _changes_of_metrics(before: Mapping[str, Any], study: Study) -> dict[str, Any]:
    """Return `retire`, `shares` and `metrics`. A metric that was redefined is retired, and added under a new name."""
    old, new = _metrics_in(before, study), _metrics_in(study.terms, study)
    if "metrics" not in before and study.metrics:
        # A [statistic] that was rewritten as one of [[metrics]] goes on under the study's name.
        ((name, keys),) = old.items()
        same = next(
            (
                other
                for other, own in new.items()
                if _question(own, "value", "fill") == _question(keys, "value", "fill")
            ),
            None,
        )
        new = {name if other == same else other: own for other, own in new.items()}
        old[name] = keys | {key: new[name][key] for key in ("value", "fill") if same and key in new[name]}
    kept = [name for name in new if name in old and _question(old[name]) == _question(new[name])]
    taken, added = {*old, *(each.name for each in study.all_metrics if each.edition)}, []
    for metric, (name, keys) in zip(study.all_metrics, new.items(), strict=False):
        if name not in kept:
            unused = next(each for n in count(1) if (each := f"{name}-{n}" if n > 1 else name) not in taken)
            items = metric.statistic.known_items if "dictionary" in keys else None
            shown = {"dictionary": list(items) if len(items) <= _MOST_ITEMS_SHOWN else _IN_A_FILE} if items else {}
            added.append({"name": unused} | {key: term for key, term in keys.items() if key != "name"} | shown)
    shares = {name: new[name].get("share", 1) for name in kept if new[name].get("share") != old[name].get("share")}
    return {"retire": [name for name in old if name not in kept], "shares": shares, "metrics": added}


def _metrics_in(terms: Mapping[str, Any], study: Study) -> dict[str, dict[str, Any]]:
    """Return the keys of each metric of a top part, by name. A [statistic] reads what the study's [input] names."""
    if "metrics" in terms:
        return {keys["name"]: keys for keys in terms["metrics"]}
    keys = {key.removeprefix("statistic."): term for key, term in terms.items() if key.startswith("statistic.")}
    source = {"value": study.input.value} | ({} if study.input.fill is None else {"fill": study.input.fill})
    return {segment_text(study.name): source | keys} if not study.metrics else {segment_text(study.name): keys}


def _question(keys: Mapping[str, Any], *left_out: str) -> dict[str, Any]:
    """Return the keys that say what a metric measures."""
    return {key: term for key, term in keys.items() if key not in ("name", "share", *left_out)}
