"""Adds input that has been read to a state. `run`, `stream` and the transforms all take their input in by this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldpstream.protocol.errors import InputError
from ldpstream.readers.checks.inputs import check_inputs
from ldpstream.readers.checks.overlap import WITHDRAW_ONE
from ldpstream.readers.files.selection import real_path
from ldpstream.schemas.study import Study
from ldpstream.storage.rejected import REJECTED_FOLDER
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store


@dataclass(frozen=True)
class Intake:
    """What became of some inputs. Nothing of it is committed."""

    state: State
    new: list[InputRecord]
    """The inputs whose bytes had not been taken before."""
    replaced: list[InputRecord]
    """Earlier files of which a new one is a longer version."""
    withdrawn: list[InputRecord]
    warnings: list[str]


def take_in(
    study: Study,
    before: State,
    inputs: Sequence[InputRecord],
    store: Store,
    *,
    is_bounded: bool,
    withdraw: Sequence[str] = (),
) -> Intake:
    """Return the state with some inputs, so that no row counts twice.

    Bounded input is checked here, as a whole, and refused with `InputError`. A stream cannot refuse what it has read,
    so it checks each file or batch as it reads it (`Ingester`), and leaves a bad one unread.

    Args:
        study: The study.
        before: The committed state.
        inputs: The records of what was read, with its sums already stored.
        store: Where those sums are.
        is_bounded: Whether this is all of a job's input.
        withdraw: The paths of earlier files to take back, as far as their epochs are still open.
    """
    state, withdrawn = _without(before, inputs, withdraw)
    known, given = set(state.known), {each.sha256 for each in inputs}
    new = list({each.sha256 or id(each): each for each in inputs if each.sha256 not in known}.values())
    replaced = [
        earlier
        for earlier in state.pending
        if earlier.sha256 not in given and any(each.replaces(earlier, state.closed) for each in new)
    ]
    kept = [earlier for earlier in state.pending if earlier not in replaced]
    # A longer version of a file repeats its rows in closed epochs, and those are not late.
    unseen = [each for each in new if not any(each.replaces(earlier, state.closed) for earlier in replaced)]
    late_rows = sum(rows for each in unseen for epoch, rows in each.rows.items() if epoch <= state.closed)
    rejects, has_end = enumerate((name for each in new for name in each.rejects), start=1), bool(study.epochs.count)
    state = replace(
        state,
        late_rows=state.late_rows + late_rows,
        identity=state.identity.having_read(study.input, new, state.user_tables, store),
        known=state.known + [each.sha256 for each in new if each.sha256],
        past_the_end=state.past_the_end + [each.sha256 for each in new if each.sha256 and each.outside and has_end],
        # An example is a rejected row, which would outlast input.keep_rejected here.
        pending=[replace(each, example="") for each in kept + new if each.turnout.sketches],
        deliveries={name: f"{REJECTED_FOLDER}/run-{state.runs + 1:06}-file-{n:04}.jsonl" for n, name in rejects},
    )
    if not is_bounded:
        return Intake(state.checked(study) if new else state, new, replaced, withdrawn, [])
    origins = {each.path for each in new}
    warnings = check_inputs(
        study,
        new,
        [earlier for earlier in kept if earlier.sha256 or earlier.path in origins],
        has_had_rows=before.has_rows,
        needs_rows=bool(inputs) or not before.runs,
        overlap_advice=WITHDRAW_ONE if all(each.sha256 for each in new) else "Give each event once.",
    )
    return Intake(state.checked(study), new, replaced, withdrawn, warnings)


def _without(state: State, given: Sequence[InputRecord], paths: Sequence[str]) -> tuple[State, list[InputRecord]]:
    """Return the state without the files at some paths, and those files. Their bytes stay known, and so are skipped.

    Where a file has changed since it was taken, the earlier version goes and the given one stays. Doing it again
    changes nothing, since a command that was killed may be repeated.
    """
    gone: list[InputRecord] = []
    withdrawn = dict(state.withdrawn)
    for path in dict.fromkeys(map(real_path, paths)):
        taken = [source for source in state.pending if source.sha256 and real_path(source.path) == path]
        now = next((source for source in given if real_path(source.path) == path), None)
        if now and withdrawn.get(path) == now.sha256:
            continue
        earlier = [source for source in taken if not now or source.sha256 != now.sha256]
        if earlier or taken:
            gone += earlier or taken
        elif now and now.sha256 not in state.known:
            gone.append(now)
        elif path not in withdrawn:
            raise InputError(
                f"--withdraw {path} names no file that has rows in an open epoch. Closed epochs cannot be changed. "
                "`ldpstream status` lists the files that can be withdrawn."
            )
        withdrawn[path] = now.sha256 if now else ""
    return replace(
        state,
        pending=[source for source in state.pending if source not in gone],
        known=list(dict.fromkeys([*state.known, *(source.sha256 for source in gone)])),
        withdrawn=withdrawn,
    ), gone
