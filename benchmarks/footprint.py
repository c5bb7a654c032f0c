"""Measures the bytes for each user that closing one epoch stores and holds. docs/speed.md reckons from them."""

import pickle
import tempfile

import numpy as np
import pyarrow as pa
from targets import command_line

from ldpstream.protocol.messages import Bulletin
from ldpstream.protocol.noise import Noise
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.schemas import parse_study
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.tables.codecs import ledger_table
from ldpstream.storage.tables.shards import Shard, ledger_tables
from ldpstream.storage.tables.store import Store, compressed


def main() -> None:
    users = 20_000 if command_line(__doc__).parse_args().smoke else 200_000
    keys = {"name": "bench", "epsilon": 1.0, "users": users, "epochs": {"rounds": 400, "count": 1024}}
    study = parse_study(keys | {"input": {"weight": "weight"}, "statistic": {"kind": "rate"}, "expect": {"changes": 6}})
    plan, random = study.plan(), np.random.default_rng(0)
    ids = [random.bytes(16).hex() for _ in range(users)]
    weights = 1 + random.poisson(400, users)
    rows = pa.table(
        {"user": ids, "round": [1] * users, "value": random.binomial(weights, 0.3) / weights, "weight": weights}
    )
    summaries = Summarizer(study).summarize(rows).table
    shard = Shard.of([summaries], plan)
    shard.population.ledger.answers[:] = 1  # as at the end of a study, when everyone has something to remember
    shard.population.ledger.memory[:] = random.random(shard.population.ledger.memory.shape)
    bulletins = [Bulletin(epoch=0), Bulletin(epoch=1, updates=1, last_update=1)]
    (sent,) = shard.population.send(plan, Noise(bytes(32), plan.fingerprint), bulletins)
    with tempfile.TemporaryDirectory() as folder:
        store = Store(LocalFiles(), folder, plan.fingerprint)
        sizes = {
            "stored summary": store.write("source", [summaries]).size,
            "stored ledger": store.write("ledger", [ledger_table(shard.ids, shard.population.ledger)]).size,
            "keyed state": len(compressed(*ledger_tables((shard,), everyone=True))),
            "a loaded shard": len(pickle.dumps(shard)),
        }
    for name, size in sizes.items():
        print(f"{name}: {size / users:.1f} bytes for each user")
    print(f"a shard's tally: {len(pickle.dumps(sent.tally))} bytes")


if __name__ == "__main__":
    main()
