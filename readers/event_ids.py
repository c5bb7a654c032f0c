"""input.event_id: of a user's rows with one id in an epoch, the last one counts.

With it, each row has a summary of its own, with a hash of its id in the column `event`, until its epoch closes.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldpstream.protocol.arrays import Flags, Ints
from ldpstream.readers.cells.types import USUAL_MISSING, as_text
from ldpstream.readers.id_hashes import hashes_of

EVENT = "event"
NO_ID = 0
"""Such a row repeats nothing."""


def to_event_hashes(column: pa.Array, missing: Sequence[str] | None) -> Ints:
    """Return a hash of each row's id."""
    texts = pc.utf8_trim_whitespace(as_text(column).cast(pa.string()).fill_null(""))
    absent = pa.array(["", *USUAL_MISSING, *(text.lower() for text in missing or ())])
    return np.where(pc.is_in(pc.utf8_lower(texts), absent).to_numpy(False), NO_ID, hashes_of(texts))


def are_counted(summaries: pa.Table, users: Ints) -> Flags:
    """Return which summaries no later one repeats, given a number for each one's user."""
    events, epochs = summaries[EVENT].fill_null(NO_ID).to_numpy(), summaries["epoch"].to_numpy()
    order = np.lexsort((events, epochs, users))
    is_repeated = (np.diff(users[order]) == 0) & (np.diff(epochs[order]) == 0) & (np.diff(events[order]) == 0)
    counted = np.ones(len(order), bool)
    counted[order[:-1][is_repeated]] = False
    counted[events == NO_ID] = True
    return counted
