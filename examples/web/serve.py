"""Serves the page from one origin, and runs its collector on another, until Ctrl-C."""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

HERE = Path(__file__).parent
BUNDLE = HERE.parents[1] / "clients/js/dist/ldpstream.min.js"
COMMAND = Path(sys.executable).with_name("ldpstream")
STUDY = """
name = "failed-checkouts"
epsilon = 2.0
calibration = "adaptive"
epochs = {{ start = {start:%Y-%m-%dT%H:%M:%SZ}, length = "{seconds}s", count = 30 }}
statistic = {{ kind = "rate" }}
"""


def main(folder: Path, seconds: int) -> None:
    (site := folder / "site").mkdir()
    for file in (HERE / "index.html", BUNDLE):
        shutil.copy(file, site)
    (folder / "study.toml").write_text(STUDY.format(start=datetime.now(UTC), seconds=seconds))
    subprocess.run([COMMAND, "compile", "study.toml", "--out", "site/plan.json"], cwd=folder, check=True)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as pages:
        origin = f"http://127.0.0.1:{pages.server_port}"
        serve = [COMMAND, "serve", "study.toml", "--out", "out", "--port", "0", "--allow-origin", origin]
        with subprocess.Popen(serve, cwd=folder, stdout=subprocess.PIPE, text=True) as collector:
            try:
                url = re.search(r"http://[\d.]+:\d+", collector.stdout.readline())[0]
                (site / "settings.json").write_text(json.dumps({"collector": url, "epochSeconds": seconds}))
                print(f"Open {origin}, and watch {url}/v2/provisional", flush=True)
                pages.serve_forever()
            finally:
                collector.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="how long an epoch lasts")
    with tempfile.TemporaryDirectory() as temporary, suppress(KeyboardInterrupt):
        main(Path(temporary), parser.parse_args().seconds)
