"""The digests of a shard's ids, which `protocol/noise.py` defines. They are much of a large closing's work."""

import numpy as np
import pyarrow as pa

from ldpstream.protocol.noise import Digests, digest

FEWEST_FOR_DUCKDB = 50_000
"""Fewer ids are hashed in less time than DuckDB takes to start."""
_SETTINGS = {"threads": "1", "temp_directory": "", "autoinstall_known_extensions": "false"}
"""Shards are already run side by side, no id may reach a file of DuckDB's, and it is to download nothing."""


def digests_of(ids: pa.Array) -> Digests:
    """Return each id's digest. hashlib holds the interpreter's lock, so with it only one shard can hash at a time."""
    if len(ids) < FEWEST_FOR_DUCKDB:
        return digest(ids.to_pylist())
    import duckdb

    with duckdb.connect(config=dict(_SETTINGS)) as connection:
        table = connection.from_arrow(pa.table({"id": ids.cast(pa.binary())})).project("unhex(sha256(id))")
        hashes = table.to_arrow_table().column(0).cast(pa.binary(32)).combine_chunks()
    return np.frombuffer(hashes.buffers()[1], "V16", 2 * len(ids), 32 * hashes.offset)[::2].copy()
