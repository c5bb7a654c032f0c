"""Fetches Avro schemas from a Confluent schema registry, for messages that begin with a schema's id."""

import json
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import fastavro
import requests
from requests.adapters import HTTPAdapter

from ldpstream.pipelines.sources.kafka_settings import read_settings
from ldpstream.protocol.errors import Unreachable
from ldpstream.readers.files.damage import DAMAGE
from ldpstream.transforms.files.beam_files import BeamFiles

_NO_SUCH_SCHEMA = 40403
_TLS = "schema.registry.ssl."


@dataclass
class Registry:
    """Gives the Avro schema with an id, or None if there is none."""

    url: str
    settings_file: str | None
    _schemas: dict[int, Any] = field(default_factory=dict)

    def __call__(self, number: int) -> Any:
        if number not in self._schemas:
            try:
                if (found := self._get(f"schemas/ids/{number}")) is None:
                    return None
                is_avro = found.get("schemaType", "AVRO") == "AVRO"
                self._schemas[number] = self._parsed(found, {}, set()) if is_avro else None
            except (requests.RequestException, *DAMAGE, TypeError) as error:
                raise Unreachable(f"Cannot get schema {number} from the registry: {_cause(error)}.") from None
        return self._schemas[number]

    def _parsed(self, found: Any, named: dict[str, Any], seen: set[str]) -> Any:
        """Return a parsed schema. The types that it refers to are parsed into `named` first, each once."""
        for reference in found.get("references") or ():
            path = f"subjects/{quote(reference['subject'], safe='')}/versions/{reference['version']}"
            if path not in seen:
                seen.add(path)
                self._parsed(self._get(path) or {}, named, seen)
        schema = fastavro.parse_schema(json.loads(found["schema"]), named)
        if isinstance(schema, dict) and schema["type"] == "array" and isinstance(schema["items"], str):
            # An array's records are read one by one, so they need a schema that stands alone.
            return schema | {"items": fastavro.parse_schema(named.get(schema["items"], schema["items"]), dict(named))}
        return schema

    def _get(self, path: str) -> Any:
        settings = read_settings(BeamFiles(), self.settings_file)
        user_info = settings.get("schema.registry.basic.auth.user.info") or settings.get("basic.auth.user.info")
        login = user_info.partition(":")[::2] if user_info else None
        with requests.Session() as session:
            if tls := {key.removeprefix(_TLS): value for key, value in settings.items() if key.startswith(_TLS)}:
                session.mount("https://", _TlsAdapter(tls))
            reply = session.get(f"{self.url.rstrip('/')}/{path}", auth=login, timeout=10)
        if reply.status_code == 404 and reply.json().get("error_code") == _NO_SUCH_SCHEMA:
            return None
        reply.raise_for_status()
        return reply.json()


class _TlsAdapter(HTTPAdapter):
    """Connects with the settings that Confluent's Python client has, each named without its `schema.registry.ssl.`."""

    def __init__(self, settings: dict[str, str]) -> None:
        super().__init__()
        try:
            self._context = ssl.create_default_context(cafile=settings.get("ca.location"))
            if certificate := settings.get("certificate.location"):
                self._context.load_cert_chain(
                    certificate, settings.get("key.location"), settings.get("key.password", "")
                )
        except OSError as error:
            raise Unreachable(f"Cannot use the files of {_TLS}* in --kafka-config: {error}.") from None

    def build_connection_pool_key_attributes(self, *arguments: Any, **named: Any) -> Any:
        host, pool = super().build_connection_pool_key_attributes(*arguments, **named)
        return host, {**pool, "ssl_context": self._context}


def _cause(error: Exception) -> str:
    """Return why a request failed, without the error's own text, which may quote the URL and with it a password."""
    if isinstance(error, requests.exceptions.SSLError):
        names = f"{_TLS}ca.location, and any {_TLS}certificate.location and {_TLS}key.location"
        return f"TLS failed. Put {names}, in --kafka-config. They are PEM files"
    if not isinstance(error, requests.HTTPError) or error.response is None:
        return type(error).__name__
    status, advice = error.response.status_code, "Put basic.auth.user.info=USER:PASSWORD in --kafka-config"
    return f"HTTP {status}. {advice}" if status in (401, 403) else f"HTTP {status}"
