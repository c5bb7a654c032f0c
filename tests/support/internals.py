"""The only names outside the public surface that the tests of releases use. A rename is mended here alone."""

from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pyarrow as pa

from ldpstream.devices.collector.server import local_store
from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import Noise, digest
from ldpstream.protocol.segments import segment_key
from ldpstream.readers.sums.buckets import buckets_of
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas import load_study
from ldpstream.schemas.json_records import from_plain
from ldpstream.storage import centers
from ldpstream.storage.tables.shards import by_metric
from support.collectors import collector


@contextmanager
def collecting(clock, grace=None):
    """Run the collector of study.toml on the folder `out`, as `serve --keep-reports` would, and yield its url."""
    with collector(local_store(load_study("study.toml"), Path("out"), None, True, clock, grace), clock) as url:
        yield url


def publishing_ids():
    """Return a context in which a study with segments publishes its users' ids, so that a test can follow each user.

    These are the files that shards and collectors write, and that a commit otherwise replaces by one without ids.
    """
    plain = centers._messages_to_publish
    without_segments = SimpleNamespace(segments={})
    return patch.object(centers, "_messages_to_publish", lambda _, *rest: plain(without_segments, *rest))


def sent_under(study, events, decisions, key):
    """Yield (epoch, kind, user, value) for each message of a gateway's users, who hear these bulletins and no center.

    `decisions` are plain data, one for each epoch in which the bulletin changes. Every metric gets the same.
    """
    plan, bulletins = study.plan(), [from_plain(Bulletin, each) for each in decisions]
    noise = Noise(key, study.fingerprint, study.noise_label)
    shards = by_metric([Summarizer(study).summarize(events).table], plan)
    for own_plan, shard in zip(plan.per_metric, shards, strict=True):
        for exchange in shard.population.send(own_plan, noise, bulletins):
            for sent in (exchange.votes, exchange.answers):
                for user, value in zip(shard.ids.take(sent.users).to_pylist(), sent.values.tolist(), strict=True):
                    yield sent.epoch, sent.kind, user, value


def draws(key, fingerprint, nonce, users, epoch, purpose):
    return Noise(key, fingerprint, nonce).draw(digest(users), epoch, purpose).tolist()


def buckets(users):
    return buckets_of(pa.array(users)).tolist()


def segment_keys(values):
    return list(map(segment_key, values))
