"""A store's promise: a report that it does not refuse will be counted."""

from dataclasses import replace
from unittest import mock

import pytest

from ldpstream.devices.collector.database import ReportDatabase
from ldpstream.devices.collector.exchanges import exchange_for
from ldpstream.devices.collector.report_stores import ForwardingStore
from ldpstream.devices.collector.server import local_store
from ldpstream.protocol.errors import Unreachable
from ldpstream.schemas.json_records import to_json
from support import worlds
from support.collectors import DAY, Clock
from support.fleet import STUDY as ADAPTIVE

PHASED = worlds.study(4, calibration="paper", epsilon=30.0, users=120, expect={"events_per_epoch": 200})
VOTE = {"fingerprint": PHASED.fingerprint, "user": "a", "epoch": 1, "kind": "vote", "value": 1}
MISSED = {"fingerprint": ADAPTIVE.fingerprint, "user": "a", "epoch": 1, "kind": "missed", "metric": 0, "number": 1}


def forwarder(study, out, clock):
    """Return a store whose topic is a mock, and the file of its bulletin."""
    with local_store(study, out, None, False, clock):
        path, topic = out / "public/bulletin.json", mock.Mock()
    return ForwardingStore(exchange_for(study, study.plan()), path, topic, clock), topic, path


def test_a_vote_that_reaches_the_topic_well_after_its_deadline_is_not_acknowledged(tmp_path):
    store, topic, _ = forwarder(PHASED, tmp_path, clock := Clock(1.4))
    bulletin = store.bulletin()
    assert store.keep(bulletin, [VOTE]) == [None]
    clock.days = 1.5 + 1.5 / DAY
    with pytest.raises(Unreachable, match="too slow"):
        store.keep(bulletin, [VOTE])
    assert store.keep(store.bulletin(), [VOTE]) == ["closed"]
    assert topic.send.call_count == 2


def test_a_report_is_refused_if_its_epoch_leaves_the_bulletin_while_it_is_forwarded(tmp_path):
    store, topic, path = forwarder(ADAPTIVE, tmp_path, Clock(1.1))
    bulletin = store.bulletin()
    topic.send.assert_called_once_with([("", b"")])
    assert store.keep(bulletin, [MISSED]) == [None]
    topic.send.side_effect = lambda _: path.write_text(to_json(replace(bulletin, open=())))
    assert store.keep(bulletin, [MISSED]) == ["closed"]


def test_time_in_which_reports_cannot_be_stored_moves_the_deadlines(tmp_path, monkeypatch):
    with local_store(ADAPTIVE, tmp_path, None, False, clock := Clock(1.01), 1) as store:
        before = store.bulletin()
        with monkeypatch.context() as patch:
            patch.setattr(ReportDatabase, "add", mock.Mock(side_effect=Unreachable("full")))
            with pytest.raises(Unreachable):
                store.keep(before, [MISSED])
            clock.days = 1.05
            with pytest.raises(Unreachable):
                store.bulletin()
        clock.days = 1.11
        assert store.bulletin().open[0].deadline == pytest.approx(before.open[0].deadline + 0.1 * DAY, abs=1)
