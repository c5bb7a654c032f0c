"""Cancels a job at Flink's own REST API.

Beam's job server answers a cancel by no longer waiting for the job, which Flink goes on running.
"""

import requests

_TIMEOUT = 10
_ENDED = ("FINISHED", "FAILED", "CANCELED")


def cancel_on_flink(master: str, job_name: str) -> bool:
    """Return whether no job of this name is left running. If there are several, none is cancelled."""
    if master.startswith("["):  # Beam's [auto] and [local] name no address
        return False
    jobs = (master if "://" in master else f"http://{master}").rstrip("/") + "/jobs"
    try:
        listed = requests.get(f"{jobs}/overview", timeout=_TIMEOUT).json()["jobs"]
        running = [job["jid"] for job in listed if job["name"] == job_name and job["state"] not in _ENDED]
        if len(running) == 1:
            return requests.patch(f"{jobs}/{running[0]}", params={"mode": "cancel"}, timeout=_TIMEOUT).ok
    except (requests.RequestException, KeyError, TypeError):
        return False
    return not running
