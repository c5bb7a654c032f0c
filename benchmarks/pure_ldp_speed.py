"""pure-ldp's side of frequency_speed.py. It runs in its own environment, and prints seconds as JSON."""

import json
import sys
import time

import numpy as np
from pure_ldp.frequency_oracles.hadamard_mechanism import HadamardMechClient, HadamardMechServer


def main() -> None:
    epsilon, count, size = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    weights = np.arange(1.0, size + 1) ** -1.2
    items = (np.random.default_rng(0).choice(size, count, p=weights / weights.sum()) + 1).tolist()
    runs = []
    for _ in range(3):
        client, server = HadamardMechClient(epsilon, size, t=1), HadamardMechServer(epsilon, size, t=1)
        marks = [time.perf_counter()]
        reports = [client.privatise(item) for item in items]
        marks.append(time.perf_counter())
        server.aggregate_all(reports)
        marks.append(time.perf_counter())
        server.estimate_all(range(1, size + 1), suppress_warnings=True)
        runs.append(np.diff([*marks, time.perf_counter()]))
    print(json.dumps(dict(zip(("randomize", "aggregate", "query"), np.min(runs, axis=0).tolist(), strict=True))))


if __name__ == "__main__":
    main()
