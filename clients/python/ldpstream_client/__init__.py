"""The ldpstream client. `_source` is made when this package is built, from ldpstream's own files."""

from ldpstream_client._source.devices.client.client import Client
from ldpstream_client._source.protocol.errors import InputError

__all__ = ["Client", "InputError"]
