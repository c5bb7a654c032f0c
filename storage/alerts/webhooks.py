"""Posts committed alerts to webhooks, as JSON that Slack's incoming webhooks accept.

How far each webhook has got is kept apart from the state, and written after a post has been taken. So a webhook that is
down holds up no commit, and a crash can repeat an alert but never lose one. A URL is a secret, and is never written.
"""

import html
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from pydantic import TypeAdapter, ValidationError

from ldpstream.storage.alerts.log import AlertEvent

POSTED = "private/alerts_posted"
_SECONDS_TO_WAIT = 3
_ALERTS_IN_A_POST = 20
"""Slack cuts a message off at 40,000 characters, and takes about one a second."""


@dataclass
class Posted:
    """By webhook: up to which place in the log it has had its alerts, and why it has not had the rest."""

    through: dict[str, int] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, stored: str) -> "Posted":
        """Return what was stored. If that is lost, everything is posted again."""
        try:
            return _ADAPTER.validate_json(stored)
        except ValidationError:
            return cls()

    def encode(self) -> bytes:
        """Return it as it is stored."""
        return _ADAPTER.dump_json(self)

    def waiting(self, events: Sequence[AlertEvent]) -> dict[str, list[int]]:
        """Return, by webhook, the places of the alerts that it has yet to get."""
        found: dict[str, list[int]] = {}
        for place, event in enumerate(events):
            for name in (name for name in event.webhooks if place >= self.through.get(name, 0)):
                found.setdefault(name, []).append(place)
        return found

    def problems(self, events: Sequence[AlertEvent]) -> list[str]:
        """Return a sentence for each webhook that has failed to take its alerts."""
        return [
            f"Alerts that are waiting for the webhook {name}: {len(places):,}. {self.faults[name]} They are kept, and "
            "are posted by a later run or closing."
            for name, places in self.waiting(events).items()
            if name in self.faults
        ]

    def post_waiting(self, events: Sequence[AlertEvent], study: str) -> None:
        """Post each webhook's alerts in order, until it fails."""
        for name, places in self.waiting(events).items():
            self.faults.pop(name, None)
            for first in range(0, len(places), _ALERTS_IN_A_POST):
                some = places[first : first + _ALERTS_IN_A_POST]
                if fault := _post(name, [events[place] for place in some], study):
                    self.faults[name] = fault
                    break
                self.through[name] = some[-1] + 1


_ADAPTER = TypeAdapter(Posted)


def _post(variable: str, events: Sequence[AlertEvent], study: str) -> str | None:
    """Post some alerts, and return what went wrong, if anything."""
    import requests  # it is slow to load, and few runs need it

    if not (url := os.environ.get(variable, "").strip()):
        return f"Set the environment variable {variable} to its URL."
    # Slack reads <...> as a link or a mention, whatever `mrkdwn` says.
    text = html.escape("\n".join([study, *(event.message for event in events)]), quote=False)
    alerts = [{key: value for key, value in asdict(each).items() if key != "webhooks"} for each in events]
    body = {"text": text, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False, "alerts": alerts}
    try:
        with requests.post(url, json=body, timeout=_SECONDS_TO_WAIT, allow_redirects=False, stream=True) as response:
            status = response.status_code
    except (requests.RequestException, ValueError) as error:
        return f"It could not be reached ({type(error).__name__})."
    return None if 200 <= status < 300 else f"It answered with the status {status}."
