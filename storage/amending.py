"""Brings an output folder's state up to the amendments of its study file, or says why that cannot be done.

An amendment may be added, edited or taken out for as long as nothing of its first epoch is fixed. The folder takes it
in by a commit of its own, before anything is read or closed under it.
"""

from dataclasses import replace
from itertools import zip_longest

from ldpstream.protocol.errors import InputError
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas.records import rows_name_metric
from ldpstream.schemas.study import Study
from ldpstream.schemas.suggested_amendment import amendment_for, as_toml
from ldpstream.storage.files import Files
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.state.completeness import fewest_to_reach, usual_turnout
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store


def require_same_top(study: Study, state: State, root: str) -> None:
    """Refuse a study file whose top part was edited, and offer the amendment that would do what was meant."""
    before, now = state.terms, study.terms
    changed = [
        f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key)
    ]
    if not changed:
        return
    found = f"{root} belongs to a different study: {'; '.join(changed)}. Put the study file back as it was"
    first = max([_last_fixed(state) + 1, _last_read(state) + 1, *(each["from"] for each in state.amendments)])
    if amendment := amendment_for(before, study, min(first, state.epochs.last + 1)):
        raise InputError(f"{found}, and add this at its end, which spends no more ε:\n\n{as_toml(amendment)}")
    raise InputError(f"{found}. A changed study needs a new folder, and spends epsilon again.")


def amended(study: Study, state: State, store: Store, inputs: Files | None, root: str) -> State:
    """Return the state with a study's amendments. `inputs` has the event files, if any may have to be read again."""
    terms = study.amendment_terms
    if terms == state.amendments:
        return state
    kept = next(n for n, (old, new) in enumerate(zip_longest(state.amendments, terms)) if old != new)
    _require_open(study, state, kept, root)
    # The plans of the metrics that the folder has are kept, since another release might calibrate them otherwise.
    fresh, begun = study.plan(), len(study.questions[kept].names)
    metrics = (*(state.plan.metrics or (state.plan,))[:begun], *fresh.metrics[begun:]) if fresh.metrics else ()
    plan = replace(state.plan, metrics=metrics, editions=fresh.editions, epochs=fresh.epochs)
    later = _with_named_rows(study, replace(state, plan=plan, amendments=terms), store)
    if study.epochs.last > state.epochs.last:
        known = [each for each in state.known if each not in state.past_the_end or each in _open_checksums(state)]
        later = replace(later, known=known, past_the_end=[])
    return _with_rows_read_again(study, state, later, kept, store, inputs)


def _require_open(study: Study, state: State, kept: int, root: str) -> None:
    """Refuse a change to any amendment after the first `kept` that reaches back to an epoch which is fixed."""
    fixed = _last_fixed(state)
    done = "is closed" if fixed == state.closed else "is being closed"
    if state.amendments[kept:] and (first := state.amendments[kept]["from"]) <= fixed:
        written = state.amendments[kept] | {"from": state.epochs.as_written(first)}
        raise InputError(
            f"Amendment {kept + 1} has been in force in {root} since epoch {first}, and the study file has changed or "
            "lost it. Put it back as it was, and make the change in a new amendment after it:\n\n" + as_toml(written)
        )
    if study.amendments[kept:] and (first := study.questions[kept + 1].first) <= fixed:
        raise InputError(
            f"Amendment {kept + 1} applies from epoch {first}, and in {root} epoch {fixed} {done}, which cannot be "
            f"undone. Set from = {study.epochs.as_written(fixed + 1)}, or later."
        )


def _last_fixed(state: State) -> int:
    """Return the last epoch for which users may have been asked, or their input frozen."""
    opened = state.collection.open_epochs if state.collection else []
    return max([state.frozen_through, *(each.epoch for each in opened)])


def _last_read(state: State, records: list[InputRecord] | None = None) -> int:
    """Return the last open epoch in which some inputs, or all, have more users than wrong clocks would explain."""
    if not any(state.turnout.values()):
        return 0
    turnout = (state if records is None else replace(state, pending=records)).open_turnout
    fewest = fewest_to_reach(usual_turnout(state.turnout))
    return max((epoch for epoch, users in turnout.items() if users >= fewest), default=0)


def _open_checksums(state: State) -> set[str]:
    return {record.sha256 for record in state.open_files}


def _with_named_rows(study: Study, state: State, store: Store) -> State:
    """Return the state with its metric's name in each published row, if the study's rows now have one."""
    first = study.all_metrics[0]
    if not (state.estimates and not state.estimates[-1].metric and rows_name_metric(study, first.statistic)):
        return state
    rows = state.archive.rows_after(0, study.epochs, store) + state.estimates
    named = [replace(row, metric=first.name) for row in rows]
    return replace(state, estimates=named, archive=Archive(with_received=state.archive.with_received))


def _with_rows_read_again(
    study: Study, before: State, state: State, kept: int, store: Store, inputs: Files | None
) -> State:
    """Return the state with new summaries of the files whose open rows were read for other questions.

    What cannot be read again, such as messages, may have only strays in those epochs.
    """
    changed = [*before.amendments[kept:], *state.amendments[kept:]]
    rereads = (each["from"] for each in changed if each.keys() & {"retire", "shares", "segments", "metrics"})
    first, is_longer = min(rereads, default=study.epochs.last + 1), study.epochs.last > before.epochs.last
    summarizer = Summarizer(study.with_canonical_ids(state.identity.is_canonical))
    pending, stale = [], []
    for record in state.pending:
        is_stale = max(record.turnout.sketches) >= first
        if inputs and (is_stale or (is_longer and record.sha256 in before.past_the_end)):
            ingester = Ingester(summarizer, inputs, store, state.frozen_through, (), ())
            if again := _read_again(record, ingester):
                record, is_stale = again, False
        pending.append(record)
        stale += [record] if is_stale else []
    if (last := _last_read(state, stale)) >= first:
        raise InputError(
            f"An amendment changes what is read from epoch {first} on, but rows through epoch {last} have been read "
            f"for the earlier questions, from {stale[0].path}, and cannot be read again. Set from = "
            f"{study.epochs.as_written(last + 1)}, or put the files back where they were."
        )
    return replace(state, pending=pending).checked(study)


def _read_again(record: InputRecord, ingester: Ingester) -> InputRecord | None:
    """Return a file's record under the new questions, or None if the file is not there as it was."""
    if not (record.sha256 and record.may_read_again and ingester.inputs.exists(record.path)):
        return None
    again, parts = ingester.survey(record.path)
    if again.sha256 != record.sha256:
        return None
    for part in parts:
        again.absorb(ingester.take_part(record.path, part))
    return replace(again, example="", rejects=[])  # its rejected rows were kept the first time
