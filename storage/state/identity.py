"""One person, one budget: a study must tell its users apart in one way, from its first epoch to its last."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ldpstream.protocol.errors import InputError
from ldpstream.readers import counters
from ldpstream.readers.cells import uuids
from ldpstream.readers.sums.buckets import BUCKETS
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.study import Input, Study
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.tables.store import Store, Stored

_SAMPLED_ROWS = 200_000
_FEWEST_COMPARED = 10
_FEWEST_ROWS_FOR_REPEATS, _FEWEST_ROWS_PER_ID = 20, 1.02


@dataclass(frozen=True)
class Identity:
    """How a study has told its users apart."""

    column: str | None
    """Format 1 did not record it."""
    place: int | None = None
    """The column's place in input.header, if there is one."""
    is_canonical: bool = False
    spellings: tuple[str, ...] = ()
    """Where ids are not made canonical, the ways in which UUIDs have been spelled."""
    renamed_from: str | None = None
    """The last input.user_renamed_from that was seen. It vouches for one change, and not for later ones."""

    @classmethod
    def new(cls, study: Study, *, repeats_noise: bool) -> "Identity":
        """Return the identity of a new study.

        Ids are made canonical by default, except where --key repeats the noise of a calibration that release 0.1.0 had.
        A repeated draw must meet the same value as it did then, and so the same ids.
        """
        given = study.input
        is_canonical = (study.is_adaptive or not repeats_noise) if given.canonical_ids is None else given.canonical_ids
        return cls(given.user, _place(given), is_canonical, renamed_from=given.user_renamed_from)

    def continued(self, given: Input, folder: str) -> "Identity":
        """Return the identity to go on with, or refuse a study file that would make new users of the same people."""
        if given.canonical_ids not in (None, self.is_canonical):
            raise InputError(
                f"{folder} was started with input.canonical_ids = {str(self.is_canonical).lower()}. Changing it would "
                "give people new ids, and spend their ε twice. Put it back, or leave it out."
            )
        if self.column is None:
            return self
        place = _place(given)
        has_moved = None not in (place, self.place) and place != self.place
        is_same = candidates(given.user, [self.column]) and not has_moved
        is_named = bool(candidates(given.user_renamed_from or "", [self.column]))
        if not is_same and (not is_named or given.user_renamed_from == self.renamed_from):
            change = "has moved within input.header" if has_moved else f"was {self.column!r} and is now {given.user!r}"
            left_over = " That key is left over from before: run once with the old column and without it."
            raise InputError(
                f"In {folder}, input.user {change}. Other ids for the same people would spend their ε twice, so put it "
                f"back. If the column holds the very same ids as before, set input.user_renamed_from = {self.column!r}."
                + (left_over if is_named else "")
            )
        return replace(self, column=given.user, place=place, renamed_from=given.user_renamed_from)

    def having_read(
        self, given: Input, sources: Sequence[InputRecord], earlier: Sequence[Stored], store: Store
    ) -> "Identity":
        """Return the identity after some input. Where no column was recorded, the stored ids must stand for it."""
        noted = (name for source in sources for name in source.remarks if name.startswith(counters.ID_SPELLING))
        identity, spellings = self, {*self.spellings, *(name.removeprefix(counters.ID_SPELLING) for name in noted)}
        if self.column is None and sources:
            new = [stored for source in sources for stored in source.summaries]
            buckets = _sampled_buckets([*earlier, *new])
            old_ids, new_ids = (_ids(store, files, buckets).unique() for files in (earlier, new))
            if given.user_renamed_from is None:
                _require_overlap(old_ids, new_ids, given)
            identity = replace(self, column=given.user, place=_place(given), renamed_from=given.user_renamed_from)
            spellings.update(uuids.spellings(old_ids))
        return replace(identity, spellings=tuple(sorted(spellings)))

    @property
    def remarks(self) -> Counter[str]:
        """The spellings, as readers note them."""
        return Counter(counters.ID_SPELLING + name for name in self.spellings)


def _place(given: Input) -> int | None:
    found = candidates(given.user, given.header or ())
    return given.header.index(found[0]) if given.header and found else None


def _require_overlap(old: pa.Array, new: pa.Array, given: Input) -> None:
    """Refuse new ids of which none is among the stored ones, unless there are too few to tell."""
    are_disjoint = len(pa.concat_arrays([old, new]).unique()) == len(old) + len(new)
    if are_disjoint and min(len(old), len(new)) >= _FEWEST_COMPARED:
        raise InputError(
            f"None of the ids in the column {given.user!r} is one that this study has stored. If input.user has "
            "changed, put it back: other ids for the same people would spend their ε twice. If they are indeed all "
            f"new people, set input.user_renamed_from = {given.user!r}."
        )


def repeat_warnings(given: Input, rows: int, rows_per_id: float) -> Iterator[str]:
    """Yield a warning if the ids look like those of events."""
    if rows >= _FEWEST_ROWS_FOR_REPEATS and rows_per_id < _FEWEST_ROWS_PER_ID:
        yield (
            f"{'No' if rows_per_id == 1 else 'Almost no'} id repeats in the column {given.user!r}. If it names events "
            "or sessions, each gets an ε of its own, and a person's loss has no bound. input.user must be the same "
            "in all of one person's events."
        )


def rows_per_id(sources: Sequence[InputRecord], store: Store) -> float:
    """Return about how many rows an id has, in the input of a study that has closed nothing."""
    files = [stored for source in sources for stored in source.summaries]
    ids = _ids(store, files, _sampled_buckets(files))
    rows, summaries = sum(sum(source.rows.values()) for source in sources), sum(stored.rows for stored in files)
    return rows / summaries * len(ids) / len(ids.unique()) if len(ids) else float("inf")


def _sampled_buckets(files: Sequence[Stored]) -> range:
    """Return buckets that hold about _SAMPLED_ROWS of some files' rows, and all the rows of their users."""
    rows = max(_SAMPLED_ROWS, sum(stored.rows for stored in files))
    return range(max(1, BUCKETS * _SAMPLED_ROWS // rows))


def _ids(store: Store, files: Sequence[Stored], buckets: range) -> pa.Array:
    """Return the user of each stored row in some buckets."""
    columns = (table["user"].cast(pa.string()) for stored in files for table in store.read(stored, buckets))
    return pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string()).combine_chunks()
