"""Python and JavaScript devices follow a bad release together, over HTTP and in real time. It takes five minutes."""

import json
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from ldpstream.devices import Client

EACH, SESSIONS, SECONDS = 800, 100, 30
CRASH_RATES = [0.05] * 4 + [0.45] * 3
COMMAND = Path(sys.executable).with_name("ldpstream")
STUDY = """
name = "crash-rate"
epsilon = 4.0
calibration = "adaptive"
epochs = {{ start = {start}, length = "{seconds}s", count = 16 }}
input = {{ value = "crashed" }}
statistic = {{ kind = "rate" }}
segments = {{ client = ["python", "javascript"] }}
"""


def follow(folder: Path, url: str, start: float, crashes: np.ndarray) -> None:
    """Wake every device once in each epoch. `crashes` has a number for each epoch, language and device."""

    def wake(device: int, crashed: int) -> str:
        with Client(folder / "plan.json", folder / f"devices/{device}.sqlite", url) as client:
            client.record({"crashed": crashed / SESSIONS, "client": "python"}, weight=SESSIONS)
            return client.sync()

    node = ["node", Path(__file__).with_name("devices.mjs").absolute(), url, str(SESSIONS)]
    with (
        subprocess.Popen(node, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as javascript,
        ThreadPoolExecutor(16) as pool,
    ):
        for epoch, (ours, theirs) in enumerate(crashes.tolist()):
            time.sleep(max(0, start + epoch * SECONDS + 1 - time.time()))
            print(json.dumps(theirs), file=javascript.stdin, flush=True)
            sent = list(pool.map(wake, range(EACH), ours)).count("sent"), int(javascript.stdout.readline())
            print(f"{time.time() - start:3.0f} s: {sent[0]} Python and {sent[1]} JavaScript devices sent", flush=True)


def main(folder: Path) -> None:
    start, epochs = int(time.time()) + 8, len(CRASH_RATES)
    moment = datetime.fromtimestamp(start, UTC).isoformat()
    (folder / "study.toml").write_text(STUDY.format(start=moment, seconds=SECONDS))
    subprocess.run([COMMAND, "compile", "study.toml"], cwd=folder, check=True)
    # One more epoch, in which devices report on the last.
    rates = np.reshape([*CRASH_RATES, CRASH_RATES[-1]], (-1, 1, 1))
    crashes = np.random.default_rng().binomial(SESSIONS, rates, (epochs + 1, 2, EACH))

    serve = [COMMAND, "serve", "study.toml", "--out", "out", "--port", "0", "--grace", "1"]
    with subprocess.Popen(serve, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            follow(folder, re.search(r"http://[\d.]+:\d+", server.stdout.readline())[0], start, crashes)
            time.sleep(max(0, start + (epochs + 1.5) * SECONDS - time.time()))
        finally:
            server.terminate()

    rows = pd.read_csv(folder / "out/public/estimates.csv").fillna({"segment": "everyone"})
    rows["truth"] = np.take(CRASH_RATES, rows.epoch - 1)
    shown = ["epoch", "segment", "truth", "estimate", "low", "high", "updated", "received"]
    print(rows[shown].round(3).to_string(index=False))
    last = rows[(rows.epoch == epochs) & (rows.segment != "client=other")]
    if len(last) < 3 or not (last.low > 0.25).all():
        sys.exit("The change was not followed in both languages. If this machine is slow, raise SECONDS.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
