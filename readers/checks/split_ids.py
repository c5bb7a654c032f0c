"""Warns if input.user gives one person two ids, as an id does that changes at a login. Each id has an ε of its own."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from ldpstream.protocol.errors import InputError
from ldpstream.readers.all_columns import sample_of
from ldpstream.readers.files import ReadableFiles
from ldpstream.readers.user_column import spanning_device
from ldpstream.schemas.column_names import candidates
from ldpstream.schemas.input import Input


def split_id_warnings(files: ReadableFiles, paths: Sequence[str], given: Input) -> Iterator[str]:
    """Yield a warning if the first rows of the first file show devices that have several of the study's ids.

    That takes columns which the study does not name. A file that cannot be read whole is therefore passed over.
    """
    with suppress(InputError):
        for path in paths[:1]:
            sample = sample_of(files, path, given)
            columns = {name: sample[name].combine_chunks() for name in sample.column_names}
            for user in candidates(given.user, list(columns))[:1]:
                if found := spanning_device(columns, user, counts_missing=False):
                    yield (
                        f"About {found[1]:.0%} of the devices in {found[0]!r} have several ids in {given.user!r}, as "
                        "when an id changes at a login. A person with two ids spends ε twice. Unless those are "
                        f"different people, set input.user = {found[0]!r} before any epoch closes."
                    )
