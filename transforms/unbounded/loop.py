"""One turn of the loop on unbounded input.

    Closing → every shard (keyed state: counters, anchors) → global combine → GlobalUpdate, or the commit

Its input is already committed, and so frozen. What the center decides is posted in the output folder, where the
start of the job finds it and sends the next Closing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from ldpstream.protocol.errors import InputError
from ldpstream.protocol.messages import Tally
from ldpstream.storage.closing import Closing, stored_shard, write_tallies
from ldpstream.storage.folder import Overtaken
from ldpstream.storage.last_step import LastStep, post_last_step
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import ledger_tables
from ldpstream.storage.tables.store import Stored, Written
from ldpstream.transforms.center import SumTallies, decide
from ldpstream.transforms.hints import Collection, Keyed, Transform
from ldpstream.transforms.job import Job
from ldpstream.transforms.shards import Order, ShardResult, answer, vote


class CloseEpochs(Transform):
    """Takes each Closing one step on. `on_commit` is given each new state, once it is published."""

    def __init__(self, job: Job, on_commit: Callable[[State], None] | None = None) -> None:
        super().__init__()
        self._job, self._on_commit = job, on_commit

    def expand(self, closings: Collection) -> Any:
        return (
            closings
            | "Broadcast" >> beam.FlatMap(_orders, self._job).with_output_types(Keyed)
            | "Shards" >> beam.ParDo(_RunShards(self._job)).with_output_types(Keyed)
            | "Sum" >> beam.ParDo(_SumShards(SumTallies()))
            | "Center" >> beam.Map(_conclude, self._job, self._on_commit)
        )


def first_step(job: Job, state: State, until: int, step: int) -> Closing:
    """Return a new closing. For a single epoch, shards answer at once, and again only if their votes call an update."""
    # Each step starts again from the committed ledgers, so a closing goes no further than the next review.
    until = min([until, *(last.schedule.next_review for own in state.decisions for last in own[-1:] if last.schedule)])
    closing = job.closing(state, until, step)
    return closing.as_decided() if until == state.closed + 1 else closing


def _orders(closing: Closing, job: Job) -> Iterator[tuple[int, Order]]:
    try:
        state = job.folder.state_at(closing.commits)
    except Overtaken:
        _give_up(closing, job)
        return
    stored = stored_shard(state, job.folder.store_for(state.runs), closing.until)
    yield from Order(state.plan, closing, stored, job.keep_reports).to_each_shard()


def _give_up(closing: Closing, job: Job) -> None:
    """After a restore, a step may run again although the folder has moved on. Nothing of it is kept."""
    post_last_step(job.folder, LastStep(closing.step, job.folder.refreshed().runs))


@dataclass(frozen=True)
class _WorkingCopy:
    """A shard's counters and anchors, and the file that is the record of them."""

    file: Stored
    shards: int
    ledgers: list[pa.Table]


class _RunShards(beam.DoFn):
    """Keeps each shard's ledger in keyed state, and reads the folder's only if that is not the committed one."""

    COMMITTED = ReadModifyWriteStateSpec("committed", beam.coders.PickleCoder())
    PROPOSED = ReadModifyWriteStateSpec("proposed", beam.coders.PickleCoder())

    def __init__(self, job: Job) -> None:
        self._job = job

    def process(
        self,
        element: tuple[int, Order],
        committed: Any = beam.DoFn.StateParam(COMMITTED),  # noqa: B008
        proposed: Any = beam.DoFn.StateParam(PROPOSED),  # noqa: B008
    ) -> Iterator[tuple[int, ShardResult]]:
        number, order = element
        closing, stored = order.closing, order.stored
        assert stored is not None

        def if_current(copy: _WorkingCopy | None) -> _WorkingCopy | None:
            return copy if copy and copy.file in stored.ledgers and copy.shards == closing.shards else None

        if copy := if_current(proposed.read()):
            committed.write(copy)
            proposed.clear()
        copy = copy or if_current(committed.read())
        try:
            users = stored.load(copy.ledgers if copy else None)
            if closing.is_decided:
                result, spent = answer(number, users, order)
                ledgers = ledger_tables(spent, everyone=True)
                proposed.write(_WorkingCopy(result.written[0].stored, closing.shards, ledgers))
            else:
                result = replace(vote(number, users, order), users=())
        except (InputError, OSError):
            if self._job.folder.refreshed().runs == closing.commits:
                raise
            result = ShardResult(number, closing)  # its files are gone, and the center will find it overtaken
        yield 0, result


@dataclass(frozen=True)
class _Summed:
    """The results of some shards, or of all."""

    closing: Closing
    shards: frozenset[int] = frozenset()
    written: list[Written] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)


class _SumShards(beam.DoFn):
    """The global combine. It fires once every shard has reported, and not by a watermark or a count of arrivals.

    The accumulators are in a bag, because DirectRunner will not use Prism for a pipeline that has combining state.
    """

    SO_FAR = ReadModifyWriteStateSpec("so_far", beam.coders.PickleCoder())
    TALLIES = BagStateSpec("tallies", beam.coders.PickleCoder())

    def __init__(self, combine: beam.CombineFn) -> None:
        self._combine = combine

    def process(
        self,
        element: tuple[int, ShardResult],
        so_far: Any = beam.DoFn.StateParam(SO_FAR),  # noqa: B008
        tallies: Any = beam.DoFn.StateParam(TALLIES),  # noqa: B008
    ) -> Iterator[_Summed]:
        result, summed = element[1], so_far.read()
        if summed is None or summed.closing.step < result.closing.step:
            summed = _Summed(result.closing)
            tallies.clear()
        if summed.closing != result.closing or result.shard in summed.shards:
            return
        tallies.add(self._combine.add_inputs(self._combine.create_accumulator(), result.tallies))
        summed = replace(summed, shards=summed.shards | {result.shard}, written=summed.written + result.written)
        if len(summed.shards) < summed.closing.shards:
            so_far.write(summed)
            return
        so_far.write(replace(summed, written=[]))
        yield replace(summed, tallies=self._combine.extract_output(self._combine.merge_accumulators(tallies.read())))
        tallies.clear()


def _conclude(summed: _Summed, job: Job, on_commit: Callable[[State], None] | None) -> None:
    closing, folder = summed.closing, job.folder
    try:
        state, store = folder.state_at(closing.commits), folder.store_for(closing.commits)
        decided = decide(closing, summed.tallies, state.plan)
        if decided != closing:
            post_last_step(folder, LastStep(closing.step, state.runs, replace(decided, step=closing.step + 1)))
            return
        if sum(file.kind == "ledger" for file in summed.written) < closing.shards:
            raise Overtaken
        written = [*summed.written, write_tallies(summed.tallies, store)]
        state = folder.commit(job.closer.closed(state, store, written, closing.decisions, closing.until))
    except Overtaken:
        _give_up(closing, job)
        return
    if on_commit:
        on_commit(state)
    post_last_step(folder, LastStep(closing.step, state.runs))
    folder.sweep()
