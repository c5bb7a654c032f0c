"""A fault that lasts is told once, however often it is met."""

import logging
import pickle

from ldpstream.cli.views.stream import Printer
from ldpstream.pipelines.sources.kafka import Topic
from ldpstream.protocol.errors import OPERATOR_LOG
from ldpstream.storage.files import LocalFiles
from support import worlds


def test_a_fault_is_the_same_whatever_one_attempt_measured(capsys):
    printer = Printer(worlds.study(), "in", "out")
    for number in (259072, 260096):
        for file in ("1.csv", "2.csv"):
            printer.troubled(f"Cannot use {file}: IncompleteRead({number} bytes read, {10**6 - number} more expected).")
        printer.troubled(f"Cannot use events: Connection refused (after {number}ms in state CONNECT).")
    assert capsys.readouterr().err.count("Warning") == 3


def test_the_copies_of_a_topic_in_each_job_ignore_a_setting_without_warning_again(monkeypatch):
    said = []
    monkeypatch.setattr(logging.getLogger(OPERATOR_LOG), "warning", lambda text, *parts: said.append(text % parts))
    topic = Topic.at("kafka://127.0.0.1:9/events?isolation.level=read_uncommitted", LocalFiles(), None)
    for each in (topic, *(pickle.loads(pickle.dumps(topic)) for _ in range(3))):
        assert "isolation.level" not in each._settings
    assert said == ["Kafka's isolation.level=read_uncommitted is ignored. It is read_committed."]
