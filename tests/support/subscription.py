"""A stand-in for Pub/Sub on loopback. A pulled message is hidden until it is acknowledged or its deadline passes."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime

import grpc
from google.pubsub_v1 import types


class Subscription:
    def __init__(self):
        self.deadline, self.may_ask = 1, True
        self.messages, self.hidden_until, self.results = {}, {}, []
        self.deliveries = self.pulls = self.most_pulls = 0
        self.before_pull = lambda context: None
        self._lock = threading.Lock()

    def send(self, values, hidden_for=0, published=datetime(2024, 1, 1, tzinfo=UTC)):
        with self._lock:
            for value in values:
                receipt = str(len(self.hidden_until))
                self.messages[receipt] = {"data": value, "message_id": str(hash(value)), "publish_time": published}
                self.hidden_until[receipt] = time.time() + hidden_for

    @property
    def visible(self):
        return [receipt for receipt in self.messages if self.hidden_until[receipt] <= time.time()]

    def pull(self, request, context):
        self.pulls += 1
        self.most_pulls = max(self.most_pulls, self.pulls)
        try:
            time.sleep(0.02)
            self.before_pull(context)
        finally:
            self.pulls -= 1
        with self._lock:
            batch = {receipt: self.messages[receipt] for receipt in self.visible[:500]}
            self.hidden_until |= dict.fromkeys(batch, time.time() + self.deadline)
            self.deliveries += len(batch)
        return types.PullResponse(received_messages=[{"ack_id": key, "message": each} for key, each in batch.items()])

    def acknowledge(self, request, context):
        with self._lock:
            for receipt in request.ack_ids:
                self.messages.pop(receipt, None)
        return types.PullResponse()

    def modify(self, request, context):
        with self._lock:
            self.hidden_until |= dict.fromkeys(request.ack_ids, time.time() + request.ack_deadline_seconds)
        return types.PullResponse()

    def describe(self, request, context):
        if not self.may_ask:
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "no")
        return types.Subscription(ack_deadline_seconds=self.deadline)

    def publish(self, request, context):
        self.results.extend(json.loads(message.data) for message in request.messages)
        return types.PublishResponse(message_ids=["x"] * len(request.messages))


def _service(name, **methods):
    handlers = {
        method: grpc.unary_unary_rpc_method_handler(
            answer, getattr(types, f"{method}Request").deserialize, lambda reply: type(reply).serialize(reply)
        )
        for method, answer in methods.items()
    }
    return grpc.method_handlers_generic_handler(f"google.pubsub.v1.{name}", handlers)


@contextmanager
def serving():
    """Yield a subscription and its address."""
    it = Subscription()
    subscriber = _service(
        "Subscriber", Pull=it.pull, Acknowledge=it.acknowledge, ModifyAckDeadline=it.modify, GetSubscription=it.describe
    )
    server = grpc.server(ThreadPoolExecutor(32), [subscriber, _service("Publisher", Publish=it.publish)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield it, f"127.0.0.1:{port}"
    finally:
        server.stop(0)
