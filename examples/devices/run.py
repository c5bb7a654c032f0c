"""2,000 real clients and `ldpstream serve` follow a bad release over HTTP, in real time. It takes three minutes."""

import re
import secrets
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
from ldpstream.schemas import load_study

DEVICES, SESSIONS, SECONDS = 2000, 100, 30
CRASH_RATES = [0.05, 0.05, 0.45, 0.45]
COMMAND = Path(sys.executable).with_name("ldpstream")
STUDY = """
name = "crash-rate"
epsilon = 4.0
users = {devices}
epochs = {{ start = {start}, length = "{seconds}s", count = 16 }}
input = {{ weight = "weight" }}
statistic = {{ kind = "rate" }}
expect = {{ events_per_epoch = {sessions}, changes = 1, smallest_change = 0.3 }}
"""


def main(folder: Path) -> None:
    start = int(time.time()) + 5
    moment = datetime.fromtimestamp(start, UTC).isoformat()
    (folder / "study.toml").write_text(STUDY.format(devices=DEVICES, start=moment, seconds=SECONDS, sessions=SESSIONS))
    study, crashed = (
        load_study(folder / "study.toml"),
        np.random.default_rng().binomial(SESSIONS, [CRASH_RATES] * DEVICES),
    )
    # Real devices each make their own key. These share one, so that the gateway can draw the same noise.
    (folder / "key").write_bytes(key := secrets.token_bytes(32))

    def wake(device: int, turn: int, url: str) -> str:
        """What an application does when it starts."""
        with Client(study, folder / f"devices/{device}.sqlite", url, user=str(device), key=key) as client:
            if turn % 2 == 0 and turn // 2 < len(CRASH_RATES):
                client.record(crashed[device, turn // 2] / SESSIONS, weight=SESSIONS)
            return client.sync()

    serve = [COMMAND, "serve", "study.toml", "--out", "collected", "--port", "0"]
    with (
        subprocess.Popen(serve, cwd=folder, stdout=subprocess.PIPE, text=True) as server,
        ThreadPoolExecutor(2) as pool,
    ):
        try:
            url = re.search(r"http://[\d.]+:\d+", server.stdout.readline())[0]
            for turn in range(2 * len(CRASH_RATES) + 2):
                time.sleep(max(0, start + turn * SECONDS / 2 + 0.5 - time.time()))
                sent = list(pool.map(wake, range(DEVICES), [turn] * DEVICES, [url] * DEVICES)).count("sent")
                print(f"{time.time() - start:3.0f} s: {DEVICES} devices synced, and {sent} sent a message", flush=True)
            time.sleep(max(0, start + (len(CRASH_RATES) + 1) * SECONDS + 1 - time.time()))
        finally:
            server.terminate()

    rows = [(d, start + e * SECONDS, count / SESSIONS, SESSIONS) for (d, e), count in np.ndenumerate(crashed)]
    pd.DataFrame(rows, columns=["user", "time", "value", "weight"]).to_csv(folder / "events.csv", index=False)
    run = [COMMAND, "run", "study.toml", "events.csv", "--out", "gateway", "--key", "key", "--until", "4"]
    subprocess.run(run, cwd=folder, check=True, capture_output=True)
    collected, gateway = (pd.read_csv(folder / out / "public/estimates.csv") for out in ("collected", "gateway"))
    print(collected.assign(truth=crashed.mean(axis=0) / SESSIONS).drop(columns="start").round(3).to_string(index=False))
    if not collected.equals(gateway):
        sys.exit("The gateway's result differs. If this machine is slow, devices missed a deadline: raise SECONDS.")
    print("The gateway, given the same events and noise, publishes the same estimates.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
