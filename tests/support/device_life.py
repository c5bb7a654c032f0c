"""Takes a Python client through the steps of docs/device-vectors.json. It needs nothing of ldpstream."""

import json
import tempfile

KEY = bytes(range(32))


def live(kind, study, user, clock_error, path=None):
    """Return a device's metric, and what it sends at each step, without the fields that are always the same.

    Under an `unlinked` plan its metric may change, and so stays in each report, and every report has another id.
    Without a path, its file is a temporary one.
    """
    sent, now = [], 0

    def clock():
        return now

    def network(route, body=None):
        if body is None:
            return json.dumps(step["bulletin"]).encode()
        sent[-1] += json.loads(body)
        return b'{"accepted": 1, "refused": []}'

    with tempfile.TemporaryDirectory() as folder:
        path = path or f"{folder}/db"
        client = None
        for step in study["steps"]:
            if client is None or "plan" in step:
                if client:
                    client.close()
                client = kind(
                    step.get("plan", study["plan"]), path, "http://127.0.0.1:1", user=user, key=KEY, clock=clock
                )
                client._call, client._hide_duration = network, lambda *_: None
            now = step["time"] + clock_error
            for event, weight in step["events"]:
                client.record(event, weight)
            sent.append([])
            if "bulletin" in step:
                client.sync()
        client.close()
    if study["plan"].get("unlinked"):
        ids = [(r.pop("fingerprint"), r.pop("user")) for reports in sent for r in reports]
        assert len({*ids, (study["plan"]["fingerprint"], user)}) == len(ids) + 1
        return {"metric": None, "sent": sent}
    same = {(r.pop("fingerprint"), r.pop("user"), r.pop("metric")) for reports in sent for r in reports}
    ((fingerprint, sender, metric),) = same
    assert (fingerprint, sender) == (study["plan"]["fingerprint"], user)
    return {"metric": metric, "sent": sent}
