"""Prism, which DirectRunner means on a user's machine. Run with `make test-prism`."""

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from support import worlds
from support.command import drop, protocol_alone, published, write_parquet, write_study
from support.engines import JARS
from support.streams import assert_follows_a_script, assert_follows_with_empty_shards

FLAGS = ["--runner=PrismRunner", f"--prism_location={JARS / 'prism/prism'}", "--environment_type=LOOPBACK"]


@pytest.mark.parametrize("case", ["tuned", "paper", "tuned items", "adaptive"])
def test_the_transform_and_then_run(case, ldpstream, key_file):
    keys, world, rest = assert_follows_a_script(PipelineOptions([*FLAGS, "--streaming"]), case, key_file)
    ldpstream(
        "run", write_study(keys), write_parquet(rest, "rest"), "--out", "out", "--until", len(world.events), *FLAGS
    )
    assert published() == protocol_alone(keys, world)


def test_empty_shards(ldpstream, key_file):
    assert_follows_with_empty_shards(PipelineOptions([*FLAGS, "--streaming"]), key_file)


def test_stream(ldpstream, key_file):
    keys, world = worlds.at_the_caps("tuned")
    drop(world.table(), "in/all")
    ldpstream("stream", write_study(keys), "--source", "in", "--out", "out", "--key", key_file, "--idle", "0s", *FLAGS)
    assert published() == protocol_alone(keys, world)
