"""The protocol with no trusted server: raw values never leave the device."""

from ldpstream.devices.client.client import Client
from ldpstream.devices.tokens import device_token

__all__ = ["Client", "device_token"]
