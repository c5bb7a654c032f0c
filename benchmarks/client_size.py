"""What each client adds to an application, installed as a user would. docs/speed.md has the figures."""

import gzip
import subprocess
import tempfile
import venv
from pathlib import Path

from targets import Target, finish

CLIENTS = Path(__file__).parents[1] / "clients"
BUNDLE = CLIENTS / "js/dist/ldpstream.min.js"
TIMED_IMPORT = "import time; began = time.perf_counter(); import ldpstream_client; print(time.perf_counter() - began)"


def megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6


def install(python: Path) -> None:
    subprocess.run([python, "-m", "pip", "install", "--quiet", CLIENTS / "python"], check=True)


def measure(folder: Path) -> list[Target]:
    venv.create(folder, with_pip=True)
    python, empty = folder / "bin/python", megabytes(folder)
    install(python)
    added = megabytes(folder) - empty
    seconds = min(float(subprocess.check_output([python, "-c", TIMED_IMPORT], cwd=folder)) for _ in range(5))
    kilobytes = len(gzip.compress(BUNDLE.read_bytes())) / 1e3
    print(f"Python: adds {added:.0f} MB, and imports in {seconds:.2f} s. JavaScript: {kilobytes:.1f} KB gzipped.")
    return [
        Target("the Python client's MB", added, "≤", 100),
        Target("the Python client's seconds to import", seconds, "<", 0.3),
        Target("the JavaScript client's KB, gzipped", kilobytes, "<", 12),
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        finish(measure(Path(temporary)))


if __name__ == "__main__":
    main()
