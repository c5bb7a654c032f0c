import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to

from ldpstream.protocol import InputError
from ldpstream.schemas import parse_study
from ldpstream.schemas.records import to_estimates
from ldpstream.transforms import TrackFrequencies, TrackMean
from support import worlds
from support.worlds import Event, EventClass, World


def expected(study, world):
    return to_estimates(study, world.follow(study.plan(), label=study.noise_label)[1])


@pytest.mark.filterwarnings("ignore:The paper's error bound")
@pytest.mark.parametrize(
    ("calibration", "shards", "order"), [("paper", 1, 0), ("tuned", 1, 0), *((case, 7, 1) for case in worlds.CASES)]
)
def test_beam_equals_the_protocol_alone(calibration, shards, order, key_file, tmp_path):
    keys, world = worlds.at_the_caps(calibration)
    study = parse_study(keys)
    _, readings, ledger = world.follow(study.plan(), label=study.noise_label)
    assert sum(reading.updated for reading in readings) >= 4
    assert ledger.yes_votes.max() == max(budget.yes_votes for budget in study.plan().roles.budgets)
    assert readings[-1].status == ("ok" if study.is_adaptive else "exhausted")
    pq.write_table(world.table(order), tmp_path / "events", row_group_size=20_000)
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | beam.io.ReadFromParquetBatched(str(tmp_path / "events"))
        track = TrackFrequencies if study.plan().listing else TrackMean
        assert_that(batches | track(study, key_file=key_file, shards=shards), equal_to(expected(study, world)))


@pytest.mark.parametrize(
    "as_row",
    [dict, lambda row: Event(**row), lambda row: beam.Row(**row), lambda row: EventClass(**row)],
    ids=["dict", "namedtuple", "Row", "dataclass"],
)
def test_plain_rows_give_the_same_estimates(as_row, key_file):
    study, world = worlds.study(3), World.draw([0.2, 0.6, 0.6], 300)
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create(world.table().to_pylist()) | beam.Map(as_row)
        assert_that(rows | TrackMean(study, key_file=key_file), equal_to(expected(study, world)))


def test_estimates_lie_in_their_epochs_windows_and_rejects_go_aside():
    study = worlds.study(epochs={"rounds": 10, "count": 3}, input={})
    rows = [{"user": n, "round": r, "value": n % 2 == 0} for n in range(200) for r in (10, 21)]
    rows.append({"user": 1, "round": 1, "value": "NA"})

    def describe(row, window=beam.DoFn.WindowParam):
        return row.epoch, row.start, row.status, int(window.start), int(window.end)

    @beam.ptransform_fn
    def check(rejected):
        assert_that(
            rejected, equal_to([{"reason": "no usable value", "row": {"user": "1", "round": "1", "value": "NA"}}])
        )

    with beam.Pipeline("FnApiRunner") as pipeline:
        estimates = pipeline | beam.Create(rows) | TrackMean(study, rejected=check())
        wanted = [(1, 1, "ok", 1, 11), (2, 11, "no-data", 11, 21), (3, 21, "ok", 21, 31)]
        assert_that(estimates | beam.Map(describe), equal_to(wanted))


def test_no_events_give_a_row_for_every_epoch():
    with beam.Pipeline("FnApiRunner") as pipeline:
        estimates = pipeline | beam.Create([]) | TrackMean(worlds.study(5), until=2)
        assert_that(
            estimates | beam.Map(lambda row: (row.epoch, row.status)), equal_to([(1, "no-data"), (2, "no-data")])
        )


def test_a_wrong_column_lists_those_that_exist():
    pipeline = beam.Pipeline("FnApiRunner")
    _ = pipeline | beam.Create([{"usr": 1, "time": 1, "value": 1}]) | TrackMean(worlds.study())
    with pytest.raises(Exception, match=r"Did you mean 'usr'\? Its columns are: 'usr', 'time', 'value'"):
        pipeline.run()


def test_mistakes_are_refused_when_the_transform_is_built():
    with pytest.raises(InputError, match="from 1 to 12"):
        TrackMean(worlds.study(), until=13)
    with pytest.raises(InputError, match="needs TrackMean"):
        TrackFrequencies(worlds.study())
    with pytest.raises(InputError, match="shards"):
        TrackMean(worlds.study(), shards=0)
    with pytest.raises(InputError, match="ldpstream run"):
        TrackMean(worlds.study(365, calibration="paper", users=10**6, expect={"events_per_epoch": 100}))


@pytest.mark.parametrize("out", [None, "out"])
def test_an_adaptive_graph_that_runs_out_of_stages_says_so(out, key_file, ldpstream, monkeypatch):
    monkeypatch.setattr("ldpstream.transforms.track.MOST_STAGES", 2)
    study, world = parse_study(worlds.adaptive_keys(horizon=30)), World.draw([0.2] * 6, 300)

    def run():
        with beam.Pipeline("FnApiRunner") as pipeline:
            rows = pipeline | beam.Create([world.table()]) | TrackMean(study, key_file=key_file, shards=17, out=out)
            assert_that(rows, equal_to(expected(study, world)[:3]))

    if out:
        run()
    else:
        with pytest.raises(Exception, match="2 decisions, which reach epoch 3"):
            run()


@pytest.mark.parametrize("shards", [2, 17], ids=["on one worker", "in stages"])
@pytest.mark.parametrize("out", [None, "out"])
def test_no_collection_is_both_a_side_input_and_a_main_one(out, shards, key_file, ldpstream):
    """Beam's in-process engine would, now and then, leave that side input empty."""
    pipeline, study = beam.Pipeline("FnApiRunner"), parse_study(worlds.adaptive_keys(horizon=30))
    _ = pipeline | beam.Create([]) | TrackMean(study, key_file=key_file, shards=shards, out=out)
    steps = [step for step in pipeline.to_runner_api().components.transforms.values() if not step.subtransforms]
    side, main = set(), set()
    for tag, collection in (pair for step in steps for pair in step.inputs.items()):
        (side if tag.startswith("python_side_input") else main).add(collection)
    assert side
    assert not side & main
