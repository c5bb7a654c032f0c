"""Where `report` writes its page."""

from pathlib import Path
from tempfile import TemporaryDirectory

from ldpstream.analysis.report.page import write_report
from ldpstream.cli.public_copy import public_copy


def write_page(folder: str, out: str | None) -> str:
    """Write the page on this machine or in a bucket, and return where it is."""
    with public_copy(folder) as (local, public):
        target = out or (public and f"{public}/report.html")
        if not target or "://" not in target:
            return str(write_report(local, Path(target) if target else None))
        from ldpstream.transforms.beam_files import durable_files, locate

        with TemporaryDirectory() as scratch:
            page = write_report(local, Path(scratch, "report.html")).read_bytes()
        with durable_files(locate(target)).create(target) as file:
            file.write(page)
        return target
