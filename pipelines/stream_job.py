"""The unbounded job: each round of `rounds.py`, spread over workers.

    heartbeat → start → read (by partition) → plan → vote (by shard) → decide
              → answer (by shard) → commit

A Beam graph has no cycles, so the loop closes through the output folder: a round starts from the
committed state, once the last has ended. A round closes epochs only through the first update among them.
So the graph is the same for any plan, and a backlog takes a round for each update, not for each epoch.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.io.flink.flink_streaming_impulse_source import FlinkStreamingImpulseSource
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from ldpstream.pipelines.cycles import Cycles
from ldpstream.pipelines.launch import is_flink
from ldpstream.pipelines.sources.base import ReadResult
from ldpstream.protocol.center.global_update import fires
from ldpstream.protocol.errors import InputError, Unreachable
from ldpstream.protocol.messages import Tally
from ldpstream.protocol.noise import Noise
from ldpstream.protocol.plan import Plan
from ldpstream.storage import closing
from ldpstream.storage.folder import PULSE
from ldpstream.storage.keys import NoiseKey
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.shards import Shard, StoredShard
from ldpstream.storage.tables.store import Written
from ldpstream.transforms.beam_files import fetch_key
from ldpstream.transforms.gather import Gather, Part
from ldpstream.transforms.hints import Collection, Keyed, Transform

PROBLEMS = "private/problems"
_ENDED = "private/round"
_PULSE_EVERY = 5
_LOG = logging.getLogger(__name__)


def heartbeats(pipeline: beam.Pipeline, seconds: float) -> Any:
    """Return the time, again and again."""
    if is_flink(pipeline.options.view_as(StandardOptions).runner):
        # On Flink, PeriodicImpulse makes every checkpoint larger than the last (apache/beam#27648).
        beats = pipeline | FlinkStreamingImpulseSource().set_interval_ms(int(seconds * 1000))
    else:
        beats = pipeline | PeriodicImpulse(fire_interval=seconds)
    return beats | "Now" >> beam.Map(lambda _: time.time())


@dataclass(frozen=True)
class _Order:
    """What the shards are told. `runs` names the committed state that the round grew from."""

    runs: int
    plan: Plan
    key: NoiseKey
    shards: int
    updates: tuple[int, ...]
    until: int


@dataclass(frozen=True)
class _Draft:
    """The state with a round's hauls in it."""

    state: State
    hauls: list[ReadResult]


class FollowStream(Transform):
    """Heartbeats (Unix seconds) → each `Estimate`, once it is committed and published."""

    def __init__(self, rounds: Cycles) -> None:
        super().__init__()
        self._rounds = rounds

    def expand(self, beats: Collection) -> Any:
        rounds = self._rounds
        planned = (
            beats
            | "One key" >> beam.Map(lambda now: (0, now)).with_output_types(Keyed)
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Start" >> beam.ParDo(_Start(rounds))
            | "By partition" >> Gather()
            | "Read" >> beam.FlatMap(_read, rounds)
            | "All read" >> Gather()
            | "Plan" >> beam.FlatMap(_plan, rounds).with_outputs("shards", "drafts", "quiet")
        )
        voted = (
            planned.shards
            | "By shard" >> Gather()
            | "Vote" >> beam.FlatMap(_vote, rounds).with_outputs("votes", "users")
        )
        decided = (
            (voted.votes, planned.drafts)
            | "Votes" >> beam.Flatten()
            | "All voted" >> Gather()
            | "Decide" >> beam.FlatMap(_decide, rounds).with_outputs("orders", "rests", "drafts")
        )
        answered = (
            (voted.users, decided.orders)
            | "Orders" >> beam.Flatten()
            | "Users wait" >> Gather()
            | "Answer" >> beam.FlatMap(_answer, rounds)
        )
        kept = decided.rests | "By rest" >> Gather() | "Keep" >> beam.FlatMap(_keep, rounds)
        return (
            (answered, kept, decided.drafts, planned.quiet)
            | "Results" >> beam.Flatten()
            | "All answered" >> Gather()
            | "Commit" >> beam.FlatMap(_commit, rounds)
        )


class _Start(beam.DoFn):
    """Starts a round when none is under way. A round is known by the time at which it started."""

    ROUND = ReadModifyWriteStateSpec("round", beam.coders.FloatCoder())

    def __init__(self, rounds: Cycles) -> None:
        self._rounds = rounds
        self._pulsed = 0.0

    def process(self, beat: tuple[int, float], latest: Any = beam.DoFn.StateParam(ROUND)) -> Iterator[Part]:  # noqa: B008
        now, folder = beat[1], self._rounds.folder
        if time.time() - self._pulsed > _PULSE_EVERY:
            self._pulsed = time.time()
            folder.put(PULSE, repr(self._pulsed).encode())
        started, ended = latest.read() or 0.0, folder.note(_ENDED)
        if ended < started or now <= ended:
            return
        state = _committed(self._rounds)
        try:
            errands = self._rounds.errands(state)
        except Unreachable as error:
            _LOG.warning("%s", error)
            return
        latest.write(now)
        for number, errand in enumerate(errands):
            yield Part(number, now, 1, (errand, len(errands), state.runs))


Gathered = tuple[int, float, list[Any]]


def _tagged(tag: str, *part: Any) -> Any:
    return beam.pvalue.TaggedOutput(tag, Part(*part))


def _committed(rounds: Cycles) -> State:
    state = rounds.folder.state()
    if state is None:
        raise InputError(f"This worker finds no state in {rounds.out}. Every worker must share that folder.")
    return state


def _is_stale(rounds: Cycles, runs: int) -> bool:
    """After a restore from a checkpoint, a round may run again although the folder has moved on.

    Its files may be gone. It goes on without them, and its commit is refused.
    """
    return _committed(rounds).runs != runs


def _read(gathered: Gathered, rounds: Cycles) -> Iterator[Part]:
    _, now, [(errand, partitions, runs)] = gathered
    haul = None if _is_stale(rounds, runs) else rounds.haul(errand)
    yield Part(0, now, partitions, (runs, haul))


def _plan(gathered: Gathered, rounds: Cycles) -> Iterator[Any]:
    _, now, parts = gathered
    state, hauls = _committed(rounds), [haul for _, haul in parts]
    if state.runs != parts[0][0]:
        yield _tagged("quiet", 0, now, 1, None)
        return
    problems = "\n".join(haul.problem for haul in hauls if haul.problem)
    rounds.folder.put(PROBLEMS, problems.encode())  # they may quote a row, so they stay out of the log
    if problems:
        _LOG.warning("No epoch closes until what is in %s is put right.", rounds.folder.path(PROBLEMS))
    after, until = rounds.absorb(state, hauls, now)
    if until <= state.closed:
        yield _tagged("quiet", 0, now, 1, _Draft(after, hauls))
        return
    shards = rounds.shards_for(after, until)
    order = _Order(state.runs, state.plan, rounds.folder.noise_key(state), shards, after.updates_through(until), until)
    whole = closing.whole_shard(after, rounds.folder.store, until)
    for number in range(shards):
        yield _tagged("shards", number, now, 1, (order, replace(whole, number=number, shards=shards)))
    yield _tagged("drafts", 0, now, shards + 1, (order, _Draft(after, hauls)))


def _loaded(stored: StoredShard, order: _Order, rounds: Cycles) -> Shard:
    return (replace(stored, files=[]) if _is_stale(rounds, order.runs) else stored).load()


def _noise(order: _Order) -> Noise:
    return order.key.noise(fetch_key, order.plan.fingerprint)


def _vote(gathered: Gathered, rounds: Cycles) -> Iterator[Any]:
    number, now, [(order, stored)] = gathered
    tallies: list[Tally] = []
    if 0 < len(order.updates) < order.plan.updates:
        voters = _loaded(stored, order, rounds).population.voters(order.plan, len(order.updates))
        tallies = list(voters.foresee(order.plan, _noise(order), order.updates))
    yield _tagged("votes", 0, now, order.shards + 1, tallies)
    yield _tagged("users", number, now, 2, stored)


def _summed(parts: list[Any]) -> list[Tally]:
    by_epoch = defaultdict(list)
    for tally in (tally for part in parts if isinstance(part, list) for tally in part if isinstance(tally, Tally)):
        by_epoch[tally.epoch].append(tally)
    return [Tally.sum(by_epoch[epoch]) for epoch in sorted(by_epoch)]


def _decide(gathered: Gathered, rounds: Cycles) -> Iterator[Any]:
    _, now, parts = gathered
    ((order, draft),) = (part for part in parts if isinstance(part, tuple))
    due = (t.epoch for t in _summed(parts) if fires(order.plan.trigger, t.votes))
    if update := next(due, None):
        order = replace(order, updates=(*order.updates, update), until=update)
    rests = closing.straddling_files(draft.state, order.until)
    expected = order.shards + len(rests) + 1
    for number in range(order.shards):
        yield _tagged("orders", number, now, 2, (order, expected))
    for number, rest in enumerate(rests):
        yield _tagged("rests", number, now, 1, (order, expected, rest))
    yield _tagged("drafts", 0, now, expected, (order, draft))


def _answer(gathered: Gathered, rounds: Cycles) -> Iterator[Part]:
    number, now, parts = gathered
    stored, (order, expected) = sorted(parts, key=lambda part: not isinstance(part, StoredShard))
    shard, store = _loaded(stored, order, rounds), rounds.folder.store
    tallies, ledger, sent = shard.answer(order.plan, _noise(order), order.updates, order.until, rounds.keep_reports)
    results: list[Tally | Written] = [*tallies, closing.write_ledger((number, ledger), store)]
    if sent:
        results.append(closing.write_reports((number, shard.ids, sent), store))
    yield Part(0, now, expected, results)


def _keep(gathered: Gathered, rounds: Cycles) -> Iterator[Part]:
    _, now, [(order, expected, rest)] = gathered
    stale = _is_stale(rounds, order.runs)
    yield Part(0, now, expected, [] if stale else [closing.write_rest(rest, rounds.folder.store, order.until)])


def _commit(gathered: Gathered, rounds: Cycles) -> Iterator[Any]:
    _, now, parts = gathered
    (head,) = (part for part in parts if not isinstance(part, list))
    order, draft = head if isinstance(head, tuple) else (None, head)
    before = state = _committed(rounds)
    rounds.folder.publish(state)
    try:
        if draft and draft.state.runs == state.runs:
            after = draft.state
            if order:
                written = [x for part in parts if isinstance(part, list) for x in part if isinstance(x, Written)]
                written.append(closing.write_tallies(_summed(parts), rounds.folder.store))
                after = rounds.closer.closed(after, written, order.updates, order.until)
            state = rounds.commit(state, after, draft.hauls)
            rounds.acknowledge(draft.hauls)
        rounds.announce(state)
    except Unreachable as error:
        _LOG.warning("%s", error)
    for name, value in rounds.gauges(state, now).items():
        Metrics.gauge("ldpstream", name).set(value)
    rounds.folder.put(_ENDED, repr(max(now, rounds.folder.note(_ENDED))).encode())
    yield from state.estimates[before.closed :]
