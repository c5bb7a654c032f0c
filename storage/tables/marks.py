"""Marks: all that is kept of forgotten users, so that one who comes back has no second budget.

A mark is a row with a hash of the id and what its user had spent. None of it depends on a value.

| column | holds | if the user comes back |
| --- | --- | --- |
| `was_called` | whether the reserve gave it a role, or it had voted | It gets no other role, and has no yes left. |
| `answers` | its truthful answers | They still count against its cap. |
| `uncalled` | its chance of not having been called from the reserve | Its next turns go on from there. |

Whether a voter had said yes depends on its values, so that is not kept, and every voter is taken to have.

`uncalled` keeps the weights right. A user who was not called has a lot below it. Starting again from 1, that user would
be counted with chances that it does not have; left out for good, it would be missing from the sample. Going on, each
turn's chance is exactly that of being called in it, as for anyone else (`protocol/user/turns.py`).

Marks are applied whenever a shard is loaded, and only ever add to what a ledger says was spent. So they hold under any
number of shards, and over any copy of a ledger. The hash has no secret key, so they also outlast a change of key.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ldpstream.protocol.arrays import Ints
from ldpstream.protocol.noise import Digests, Noise, digest
from ldpstream.protocol.parts.reserve import RESPONDENT, UNCALLED
from ldpstream.protocol.user.population import Population

_NO_YES_LEFT = 2**30
"""More yes votes than any plan allows."""


def mark_hashes(digests: Digests, fingerprint: str) -> Ints:
    """Return the 53 bits by which each user's mark is known. They differ in every study, and may never change."""
    return Noise.public(f"{fingerprint}/forgotten").draw(digests, 0, "role")


def marks_of(ledger: pa.Table, fingerprint: str) -> pa.Table:
    """Return a mark for each row of a stored ledger."""
    has_reserve = "role" in ledger.column_names
    was_called = (ledger["anchored_at"].to_numpy() > 0) | (ledger["yes_votes"].to_numpy() > 0)
    return pa.table(
        {
            "hash": mark_hashes(digest(ledger["user"].to_pylist()), fingerprint),
            "was_called": was_called | (ledger["role"].to_numpy() != UNCALLED) if has_reserve else was_called,
            "answers": ledger["estimates"].cast(pa.int32()),
            "uncalled": ledger["uncalled"] if has_reserve else np.ones(len(ledger)),
        }
    )


def merged_marks(tables: Sequence[pa.Table]) -> pa.Table:
    """Return one mark for each hash, in order. A user who was forgotten twice keeps the most that it had spent."""
    most_spent = {"was_called": "any", "answers": "max", "uncalled": "min"}
    merged = pa.concat_tables(tables).group_by("hash", use_threads=False).aggregate(list(most_spent.items()))
    return merged.rename_columns({f"{name}_{how}": name for name, how in most_spent.items()}).sort_by("hash")


def apply_marks(marks: pa.Table, users: Population, fingerprint: str) -> None:
    """Enter in the ledger of some users what the merged marks say that they had spent."""
    ledger, known, hashes = users.ledger, marks["hash"].to_numpy(), mark_hashes(users.digests, fingerprint)
    places = np.minimum(known.searchsorted(hashes), len(known) - 1)
    rows = np.flatnonzero(known[places] == hashes)
    own = marks.take(places[rows])
    called = rows[own["was_called"].to_numpy()]
    ledger.yes_votes[called] = _NO_YES_LEFT
    ledger.answers[rows] = np.maximum(ledger.answers[rows], own["answers"].to_numpy())
    if turns := ledger.turns:
        turns.uncalled[rows] = np.minimum(turns.uncalled[rows], own["uncalled"].to_numpy())
        turns.role[called] = RESPONDENT  # of an epoch that is past, or of none, so it sends nothing
