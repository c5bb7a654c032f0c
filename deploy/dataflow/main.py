"""The Flex Template's entry point: `ldpstream stream`, with the study file fetched from a bucket."""

import argparse
import sys
import tempfile
import tomllib
from pathlib import Path

from apache_beam.io.filesystems import FileSystems

from ldpstream.cli.main import main


def fetch(place: str, target: Path) -> Path:
    """Copy a file from any of Beam's file systems."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with FileSystems.open(place) as file:
        target.write_bytes(file.read())
    return target


if __name__ == "__main__":
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--study", required=True)
    given, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        study = fetch(given.study, Path(folder, "study.toml"))
        keys = tomllib.loads(study.read_text("utf-8-sig"))
        named = (statistic.get("dictionary") for statistic in [keys.get("statistic", {}), *keys.get("metrics", [])])
        for dictionary in (name for name in named if isinstance(name, str)):
            fetch(FileSystems.join(FileSystems.split(given.study)[0], dictionary), Path(folder, dictionary))
        sys.argv[1:] = ["stream", str(study), "--detach", *flags]
        main()
