"""What each client adds to an application, installed as a user would. Exits with 1 if a target is missed."""

import gzip
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CLIENTS = Path(__file__).parents[1] / "clients"
TIMED_IMPORT = "import time; began = time.perf_counter(); import ldpstream_client; print(time.perf_counter() - began)"


def megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6


def measure(folder: Path) -> bool:
    venv.create(folder, with_pip=True)
    python, empty = folder / "bin/python", megabytes(folder)
    subprocess.run([python, "-m", "pip", "install", "--quiet", CLIENTS / "python"], check=True)
    added = megabytes(folder) - empty
    seconds = min(float(subprocess.check_output([python, "-c", TIMED_IMPORT], cwd=folder)) for _ in range(5))
    kilobytes = len(gzip.compress((CLIENTS / "js/dist/ldpstream.min.js").read_bytes())) / 1e3
    print(f"Python: adds {added:.0f} MB, and imports in {seconds:.2f} s. JavaScript: {kilobytes:.1f} KB gzipped.")
    return added <= 100 and seconds < 0.3 and kilobytes <= 15


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not measure(Path(temporary)))
