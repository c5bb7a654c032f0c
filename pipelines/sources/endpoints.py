"""From the URIs that users type to sources and sinks."""

import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

import fastavro

from ldpstream.pipelines.sources.base import Sink, Source
from ldpstream.pipelines.sources.folder import watch
from ldpstream.pipelines.sources.registry import Registry
from ldpstream.protocol.errors import InputError, needing_extra
from ldpstream.readers.files.damage import DAMAGE
from ldpstream.readers.messages import Decoder
from ldpstream.schemas.records import avro_schema
from ldpstream.storage.files import read_text
from ldpstream.transforms.files.beam_files import BeamFiles, locate

if TYPE_CHECKING:
    from ldpstream.pipelines.sources.kafka import Topic
    from ldpstream.pipelines.sources.pubsub import PubSub


@dataclass(frozen=True)
class Endpoints:
    """The settings that a source and a topic for results share."""

    kafka_config: str | None = None
    avro_schema: str | None = None
    schema_registry: str | None = None

    def source(self, uri: str, out: str) -> Source:
        """Return the source that `--source` names."""
        if uri.startswith("pubsub://"):
            return self._pubsub(uri, "subscriptions", out)
        if uri.startswith("kafka://"):
            from ldpstream.pipelines.sources.kafka import KafkaSource

            return KafkaSource(self.topic(uri), self._decoder())
        return watch(locate(unquote(urlsplit(uri).path) if uri.startswith("file://") else uri), out)

    def sink(self, uri: str) -> Sink:
        """Return the topic that `--results` names."""
        return self._pubsub(uri, "topics") if uri.startswith("pubsub://") else self.topic(uri)

    def topic(self, uri: str) -> "Topic":
        """Return a Kafka topic."""
        from ldpstream.pipelines.sources.kafka import Topic

        return Topic.at(uri, BeamFiles(), self.kafka_config and locate(self.kafka_config))

    def _pubsub(self, uri: str, collection: str, out: str = "") -> "PubSub":
        found = re.fullmatch(rf"pubsub://(projects/[^/]+/{collection}/[^/?]+)(?:\?(.+))?", uri)
        settings = dict(pair.partition("=")[::2] for pair in found[2].split("&")) if found and found[2] else {}
        deadline = settings.get("ack_deadline", "0")
        if not found or settings.keys() - {"id", "ack_deadline"} or not deadline.isdecimal() or int(deadline) > 600:
            raise InputError(
                f"{uri} should look like pubsub://projects/PROJECT/{collection}/NAME[?id=ATTRIBUTE&ack_deadline=SECONDS]."
            )
        with needing_extra("gcp", "Pub/Sub"):
            from ldpstream.pipelines.sources.pubsub import PubSub
        return PubSub(found[1], settings.get("id"), self._decoder(), int(deadline) or None, out)

    def _decoder(self) -> Decoder:
        schema = avro_schema("event")
        if self.avro_schema:
            text = read_text(BeamFiles(), locate(self.avro_schema), "Avro schema")
            try:
                schema = fastavro.parse_schema(json.loads(text))
            except (*DAMAGE, TypeError, AttributeError) as error:
                raise InputError(f"{self.avro_schema} is not an Avro schema: {error}.") from None
        settings_file = self.kafka_config and locate(self.kafka_config)
        return Decoder(schema, Registry(self.schema_registry, settings_file) if self.schema_registry else None)
