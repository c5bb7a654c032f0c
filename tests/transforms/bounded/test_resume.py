import apache_beam as beam
import pytest

from ldpstream.schemas import parse_study
from ldpstream.transforms.closing import combine
from support import worlds
from support.command import between, closed_epochs, protocol_alone, published, snapshot, write_parquet, write_study
from support.streams import assert_emitted, noted, track


def take(keys, tables, **arguments):
    with beam.Pipeline("FnApiRunner") as pipeline:
        track(pipeline | beam.Create(tables), parse_study(keys), **arguments)


@pytest.mark.parametrize("case", ["tuned", "tuned items"])
def test_bounded_pipelines_and_run_go_on_from_one_another(case, ldpstream, key_file):
    keys, world = worlds.at_the_caps(case)
    table = world.table()
    take(keys, [between(table, 0, 0.5)], key_file=key_file)
    assert closed_epochs() == 0
    take(keys, [between(table, 0.5, 3), between(table, 3, 8.5)])
    ldpstream("run", write_study(keys), write_parquet(between(table, 8.5, 10.5), "e"), "--out", "out")
    take(keys, [between(table, 10.5, 99), between(table, 0, 1)[:3]], shards=3)
    assert published() == protocol_alone(keys, world)
    assert_emitted([*range(1, 9), *range(11, len(world.events) + 1)])
    assert len(noted("out-late")) == 3


def test_misread_events_close_nothing(ldpstream):
    table = worlds.small().table()
    with pytest.raises(Exception, match="unusable rows"):
        take(
            worlds.study_keys(4),
            [table[:100], table.set_column(2, "value", [["?"] * len(table)])],
            rejected=beam.Map(len),
        )
    assert closed_epochs() == 0


def test_a_runner_that_drops_tallies_closes_nothing(ldpstream, monkeypatch):
    monkeypatch.setattr(combine.SumTallies, "extract_output", lambda *_: [])
    study, events = write_study(worlds.study_keys(4)), write_parquet(worlds.small().table(), "events")
    with pytest.raises(RuntimeError, match="lost some of the shards' tallies"):
        ldpstream("run", study, events, "--out", "out")
    assert not closed_epochs()


def test_a_bounded_pipeline_keeps_the_messages_that_run_keeps(ldpstream, key_file):
    keys, table = worlds.study_keys(4), worlds.small().table()
    take(keys, [table], key_file=key_file, keep_reports=True, shards=2)
    events = write_parquet(table, "e")
    ldpstream("run", write_study(keys), events, "--out", "ran", "--key", key_file, "--keep-reports", "--shards", 2)
    assert snapshot("out/public/reports") == snapshot("ran/public/reports") != {}
