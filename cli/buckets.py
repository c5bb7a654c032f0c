"""Lets the commands that read `public/` work on a bucket."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ldpstream.protocol.errors import InputError
from ldpstream.schemas.bulletins import BULLETIN_FILE
from ldpstream.schemas.public_study import PUBLIC_STUDY
from ldpstream.schemas.public_tables import ALERTS, ANSWERS, CHANGES, ESTIMATES_AVRO, ORACLES


@contextmanager
def public_copy(folder: str) -> Iterator[tuple[Path, str | None]]:
    """Yield a local folder with what a study published, and the URI of the `public/` that it is a copy of, if any."""
    if "://" not in folder:
        yield Path(folder), None
        return
    from ldpstream.transforms.files.beam_files import durable_files, locate

    files, root = durable_files(locate(folder)), folder.rstrip("/")
    public = next((place for place in (f"{root}/public", root) if files.exists(f"{place}/{PUBLIC_STUDY}")), None)
    if public is None:
        raise InputError(f"{folder} has no public/{PUBLIC_STUDY}. Name the folder that was given as --out.")
    with TemporaryDirectory() as scratch:

        def copy(name: str) -> None:
            if found := files.read(f"{public}/{name}"):
                Path(scratch, name).write_bytes(found.content)

        # An epoch's changes and its answers are published before its estimate, so this order never lacks them.
        for name in (PUBLIC_STUDY, BULLETIN_FILE, ESTIMATES_AVRO, CHANGES, ALERTS):
            copy(name)
        for inner in (ORACLES, ANSWERS):
            Path(scratch, inner).mkdir()
            for path in files.below(f"{public}/{inner}"):
                copy(f"{inner}/{path.rpartition('/')[2]}")
        yield Path(scratch), public


def write_page(folder: str, out: str | None) -> str:
    """Write the report on this machine or in a bucket, and return where it is."""
    from ldpstream.analysis.report.page import write_report

    with public_copy(folder) as (local, public):
        target = out or (public and f"{public}/report.html")
        if not target or "://" not in target:
            return str(write_report(local, Path(target) if target else None))
        from ldpstream.transforms.files.beam_files import durable_files, locate

        with TemporaryDirectory() as scratch:
            page = write_report(local, Path(scratch, "report.html")).read_bytes()
        with durable_files(locate(target)).create(target) as file:
            file.write(page)
        return target
