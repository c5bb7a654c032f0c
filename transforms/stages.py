"""The protocol's loop, unrolled into a stage for each update.

A vote depends on the decisions before it, and a Beam graph has no cycles. So stage j lets the voters
vote as if update j were the last, and the first epoch whose votes fire is update j + 1. Nothing that
a stage computes is published. Once the updates are known, `AnswerEpochs` sends the real messages,
which repeat the stages' draws on the same data.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

from ldpstream.protocol.center.global_update import fires
from ldpstream.protocol.parts.roles import Everyone
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.user.population import Population
from ldpstream.schemas.epochs import Epochs
from ldpstream.storage.keys import NoiseKey
from ldpstream.storage.tables.shards import Shard, StoredShard
from ldpstream.transforms.beam_files import fetch_key
from ldpstream.transforms.hints import Collection, Keyed, Transform
from ldpstream.transforms.tallies import TallyEpochs

MOST_STAGES = 64
LEDGERS, REPORTS = "ledgers", "reports"


@dataclass(frozen=True)
class Job:
    """What every step knows. The key stays in its file, out of the job graph."""

    plan: Plan
    epochs: Epochs
    key: NoiseKey
    shards: int


@dataclass(frozen=True)
class Schedule:
    """The epochs that are known to be updates."""

    updates: tuple[int, ...] = ()
    complete: bool = False
    """Whether the input holds no more."""

    def stages_left(self, plan: Plan) -> int:
        """Return how many more updates might be found."""
        return 0 if self.complete else plan.updates - len(self.updates)


class FindUpdates(Transform):
    """Shards → one Schedule, which extends `known` by up to `stages` updates."""

    def __init__(self, job: Job, known: Schedule, stages: int) -> None:
        super().__init__()
        self._job = job
        self._known = known
        self._stages = stages

    def expand(self, shards: Collection) -> Any:
        # Runners walk a graph recursively, and each stage deepens it by about 30 calls.
        sys.setrecursionlimit(max(sys.getrecursionlimit(), 500 + 50 * self._stages))
        schedule = shards.pipeline | "Known" >> beam.Create([self._known], reshuffle=False)
        # Where everyone votes, each stage loads the shards if it is reached. Cohorts are small, and are handed out.
        is_everyone = isinstance(self._job.plan.roles, Everyone)
        needs_load = self._stages and not (is_everyone and self._known.updates)
        loaded = shards | "Load" >> beam.MapTuple(lambda n, shard: (n, shard.load())) if needs_load else None
        for done in range(len(self._known.updates), len(self._known.updates) + self._stages):
            schedule = (shards if done and is_everyone else loaded, schedule) | f"Update {done + 1}" >> _FindUpdate(
                self._job, done
            )
        return schedule


class _FindUpdate(Transform):
    def __init__(self, job: Job, done: int) -> None:
        super().__init__()
        self._job = job
        self._done = done

    def expand(self, inputs: Any) -> Any:
        (shards, schedule), job, done = inputs, self._job, self._done
        if done == 0:
            due = shards | "Active" >> beam.FlatMapTuple(lambda _, s: s.population.history.active_epochs()[:1])
        else:
            voters = shards
            if not isinstance(job.plan.roles, Everyone):
                voters = shards | "Voters" >> beam.MapTuple(lambda n, s: (n, s.population.voters(job.plan, done)))
            due = (
                _addressed(voters, schedule, job.shards)
                | "Vote" >> beam.ParDo(_Vote(job))
                | TallyEpochs(job.epochs)
                | "GlobalUpdate" >> beam.FlatMap(lambda t: [t.epoch] * fires(job.plan.trigger, t.votes))
            )
        return (schedule, due) | beam.Flatten() | "Earliest" >> beam.CombineGlobally(_Extend())


class _Extend(beam.CombineFn):
    """A Schedule and the epochs that call for an update → the Schedule with the earliest of them."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    def create_accumulator(self) -> list[Any]:
        return []

    def add_input(self, kept: list[Any], element: Schedule | int) -> list[Any]:
        return self.merge_accumulators([kept, [element]])

    def merge_accumulators(self, accumulators: Any) -> list[Any]:
        elements = [element for kept in accumulators for element in kept]
        due = sorted(element for element in elements if isinstance(element, int))
        return [element for element in elements if isinstance(element, Schedule)] + due[:1]

    def extract_output(self, kept: list[Any]) -> Schedule | None:
        if not kept:  # Beam asks for the sum of nothing while it builds the graph.
            return None
        schedule, *due = kept
        return Schedule((*schedule.updates, *due), complete=not due)


class AnswerEpochs(Transform):
    """(Shards, the whole Schedule) → each epoch's Tally, each shard's new ledger, and its messages."""

    def __init__(self, job: Job, keep_reports: bool = False) -> None:
        super().__init__()
        self._job = job
        self._keep_reports = keep_reports

    def expand(self, inputs: Any) -> Any:
        answer = beam.ParDo(_Answer(self._job, self._keep_reports)).with_outputs(LEDGERS, REPORTS, main="parts")
        shards, schedule = inputs
        answers = _addressed(shards, schedule, self._job.shards) | "Answer" >> answer
        tallies = answers.parts | TallyEpochs(self._job.epochs)
        return {"tallies": tallies, LEDGERS: answers[LEDGERS], REPORTS: answers[REPORTS]}


def _addressed(users: Collection, schedule: Collection, shards: int) -> Any:
    """Send the schedule to every shard, beside its users."""
    copies = schedule | "Broadcast" >> beam.FlatMap(lambda known: [(n, known) for n in range(shards)])
    return (users, copies) | "Address" >> beam.Flatten() | "Keyed" >> beam.Map(lambda kv: kv).with_output_types(Keyed)


class _ShardOfUsers(beam.DoFn):
    """Holds a shard's users, with their counters and anchors, and runs them when the schedule is in.

    Either may arrive first. Messages move the stages, not timers, whose behaviour differs among runners.
    """

    USERS = ReadModifyWriteStateSpec("users", beam.coders.PickleCoder())
    SCHEDULE = ReadModifyWriteStateSpec("schedule", beam.coders.PickleCoder())

    def __init__(self, job: Job) -> None:
        self._job = job

    def setup(self) -> None:
        self._noise = self._job.key.noise(fetch_key, self._job.plan.fingerprint)

    def process(
        self,
        element: tuple[int, Any],
        users: Any = beam.DoFn.StateParam(USERS),  # noqa: B008
        schedule: Any = beam.DoFn.StateParam(SCHEDULE),  # noqa: B008
    ) -> Iterator[Any]:
        number, message = element
        is_schedule = isinstance(message, Schedule)
        mine, other = (schedule, users) if is_schedule else (users, schedule)
        waiting = other.read()
        if waiting is None:
            mine.write(message)
            return
        other.clear()
        yield from self._run(number, *((waiting, message) if is_schedule else (message, waiting)))

    def _run(self, number: int, users: Any, schedule: Schedule) -> Iterator[Any]:
        raise NotImplementedError


class _Vote(_ShardOfUsers):
    def _run(self, number: int, users: Population | Shard | StoredShard, schedule: Schedule) -> Iterator[Any]:
        if not schedule.complete:
            voters = users if isinstance(users, Population) else users.load().population
            yield from voters.copy().foresee(self._job.plan, self._noise, schedule.updates)


class _Answer(_ShardOfUsers):
    def __init__(self, job: Job, keep_reports: bool) -> None:
        super().__init__(job)
        self._keep_reports = keep_reports

    def _run(self, number: int, users: Shard | StoredShard, schedule: Schedule) -> Iterator[Any]:
        shard = users.load()
        tallies, ledger, sent = shard.answer(self._job.plan, self._noise, schedule.updates, None, self._keep_reports)
        yield from tallies
        yield beam.pvalue.TaggedOutput(LEDGERS, (number, ledger))
        if sent:
            yield beam.pvalue.TaggedOutput(REPORTS, (number, shard.ids, sent))
