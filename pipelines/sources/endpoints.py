"""From the URIs that users type to sources and sinks."""

import json
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

import fastavro
import requests

from ldpstream.pipelines.sources.base import Sink, Source
from ldpstream.pipelines.sources.folder import watch
from ldpstream.protocol.errors import InputError, Unreachable, needing_extra
from ldpstream.readers.event_file import DAMAGE
from ldpstream.readers.messages import Decoder
from ldpstream.schemas.records import avro_schema
from ldpstream.storage.files import read_text
from ldpstream.transforms.beam_files import BeamFiles, locate

if TYPE_CHECKING:
    from ldpstream.pipelines.sources.kafka_topic import Topic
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
            return self._pubsub(uri, "subscriptions")
        if uri.startswith("kafka://"):
            from ldpstream.pipelines.sources.kafka import KafkaSource

            return KafkaSource(self.topic(uri), self._decoder())
        return watch(locate(unquote(urlsplit(uri).path) if uri.startswith("file://") else uri), out)

    def sink(self, uri: str) -> Sink:
        """Return the topic that `--results` names."""
        return self._pubsub(uri, "topics") if uri.startswith("pubsub://") else self.topic(uri)

    def topic(self, uri: str) -> "Topic":
        """Return a Kafka topic."""
        from ldpstream.pipelines.sources.kafka_topic import Topic

        return Topic.at(uri, BeamFiles(), self.kafka_config and locate(self.kafka_config))

    def _pubsub(self, uri: str, collection: str) -> "PubSub":
        found = re.fullmatch(rf"pubsub://(projects/[^/]+/{collection}/[^/?]+)(?:\?id=(.+))?", uri)
        if not found:
            raise InputError(f"{uri} should look like pubsub://projects/PROJECT/{collection}/NAME[?id=ATTRIBUTE].")
        with needing_extra("gcp", "Pub/Sub"):
            from ldpstream.pipelines.sources.pubsub import PubSub
        return PubSub(found[1], found[2], self._decoder())

    def _decoder(self) -> Decoder:
        schema = avro_schema("event")
        if self.avro_schema:
            text = read_text(BeamFiles(), locate(self.avro_schema), "Avro schema")
            try:
                schema = fastavro.parse_schema(json.loads(text))
            except (*DAMAGE, TypeError, AttributeError) as error:
                raise InputError(f"{self.avro_schema} is not an Avro schema: {error}.") from None
        return Decoder(schema, _Registry(self.schema_registry) if self.schema_registry else None)


@dataclass
class _Registry:
    """A Confluent schema registry."""

    url: str
    _schemas: dict[int, Any] = field(default_factory=dict)

    def __call__(self, number: int) -> Any:
        if number not in self._schemas:
            try:
                answer = requests.get(f"{self.url.rstrip('/')}/schemas/ids/{number}", timeout=10)
                if answer.status_code == 404 and answer.json().get("error_code") == 40403:  # no such schema
                    return None
                answer.raise_for_status()
                found = answer.json()
                is_avro = found.get("schemaType", "AVRO") == "AVRO"
                self._schemas[number] = fastavro.parse_schema(json.loads(found["schema"])) if is_avro else None
            except (requests.RequestException, *DAMAGE) as error:
                raise Unreachable(f"Cannot get schema {number} from the registry: {type(error).__name__}.") from None
        return self._schemas[number]
