"""Turns what a closing wrote into the next state."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ldpstream.protocol.center.center import Center, centers_for, conclude_all
from ldpstream.protocol.center.readings import Reading
from ldpstream.protocol.messages import Bulletin, Tally
from ldpstream.schemas.records import SchemaName, oracle_records, to_estimates
from ldpstream.schemas.study import Study
from ldpstream.storage.closing import stored_avro, write_tallies
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.codecs import table_tallies
from ldpstream.storage.tables.snapshots import snapshot_table, table_snapshot
from ldpstream.storage.tables.store import Store, Stored, Written

_RECENT_EPOCHS = 64
_MOST_TALLY_FILES = 16


class EpochCloser:
    """It keeps the centers, so each epoch is estimated once."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._centers: list[Center] = []
        self._stands_at: tuple[list[Stored], Stored | None] = [], None
        """The tallies and the snapshot of the state that the centers are in."""

    def closed(
        self,
        state: State,
        store: Store,
        written: Sequence[Written],
        decisions: Sequence[Sequence[Bulletin]],
        until: int,
    ) -> State:
        """Return the state in which the epochs through `until` are closed, given each metric's decisions."""
        centers, earlier = self.centers_for(state, store)
        tallies = _tallies_in([*earlier, _files(written, "tallies")[0]], store)
        readings = [each for each in conclude_all(centers, tallies, decisions, until) if each.epoch > state.closed]
        return self.with_readings(state, store, written, centers, readings)

    def with_readings(
        self, state: State, store: Store, written: Sequence[Written], centers: list[Center], readings: list[Reading]
    ) -> State:
        """Return the state in which the epochs that some centers have just closed are closed."""
        until, files = readings[-1].epoch, partial(_files, written)
        span = f"epochs-{state.closed + 1:06}-{until:06}"
        deliveries = {stored.name: f"public/reports/{span}-part-{n:04}.avro" for n, stored in files("reports").items()}
        if oracles := self._oracles(readings, store):
            deliveries[oracles.name] = f"public/oracles/{span}.avro"
        turnout = state.open_turnout
        rest: dict[int, list[Stored]] = defaultdict(list)
        for file in written:
            rest[file.number] += [file.stored] * (file.kind == "rest")
        state = replace(
            state,
            estimates=state.estimates + to_estimates(self._study, readings),
            past_turnout=state.past_turnout | {e: turnout.get(e, 0) for e in range(state.closed + 1, until + 1)},
            gaps=state.gaps.after(until),
            tallies=[*state.tallies, *files("tallies").values()],
            ledgers=list(files("ledger").values()),
            pending=[
                replace(
                    source, turnout=later, events=source.events.after(until), summaries=rest[number] or source.summaries
                )
                for number, source in enumerate(state.pending)
                if (later := source.turnout.after(until)).sketches
            ],
            cursors={name: replace(c, passed=c.passed.after(until)) for name, c in state.cursors.items()},
            deliveries=state.deliveries | deliveries,
        )
        state = _compacted(state, centers, store)
        if self._study.is_adaptive:
            state = self._bounded(state, centers, store)
        self._centers, self._stands_at = centers, (state.tallies, state.center)
        return state

    def _oracles(self, readings: list[Reading], store: Store) -> Stored | None:
        kinds = [statistic.kind for statistic in self._study.statistics]
        added = [each for each in readings if kinds[each.tally.metric] == "frequency" and each.tally.estimates.total]
        schema: SchemaName = "weighted_oracle" if self._study.is_adaptive else "oracle"
        return stored_avro(store, schema, oracle_records(added)) if added else None

    def centers_for(self, state: State, store: Store) -> tuple[list[Center], list[Stored]]:
        """Return centers, and the tallies that they must close again to be as they were in a state."""
        centers, self._centers = self._centers, []
        if centers and self._stands_at == (state.tallies, state.center):
            return centers, []
        centers = centers_for(state.plan, [statistic.dictionary for statistic in self._study.statistics])
        if state.center:
            snapshots = table_snapshot(*store.read(state.center))["metrics"]
            for center, snapshot in zip(centers, snapshots, strict=True):
                center.restore(snapshot)
        return centers, state.tallies

    def _bounded(self, state: State, centers: list[Center], store: Store) -> State:
        """Return the state without what would grow with the study's age."""
        archive, estimates = state.archive.absorbing(state.estimates, self._study, store)
        return replace(
            state,
            bulletins=[center.memory() for center in centers],
            archive=archive,
            estimates=estimates,
            past_turnout={epoch: n for epoch, n in state.past_turnout.items() if epoch > state.closed - _RECENT_EPOCHS},
        )


def _compacted(state: State, centers: list[Center], store: Store) -> State:
    """Return the state with the centers' snapshots in the place of the tallies or, failing that, with few files."""
    if all(snapshots := [center.snapshot() for center in centers]):
        return replace(state, tallies=[], center=store.write("center", [snapshot_table({"metrics": snapshots})]))
    if len(state.tallies) <= _MOST_TALLY_FILES:
        return state
    return replace(state, tallies=[write_tallies(_tallies_in(state.tallies, store), store).stored])


def _tallies_in(files: Sequence[Stored], store: Store) -> list[Tally]:
    return [tally for stored in files for table in store.read(stored) for tally in table_tallies(table)]


def _files(written: Sequence[Written], kind: str) -> dict[int, Stored]:
    return {file.number: file.stored for file in sorted(written, key=lambda file: file.number) if file.kind == kind}
