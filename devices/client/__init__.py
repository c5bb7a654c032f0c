"""What runs on a device."""

from ldpstream.devices.client.client import Client

__all__ = ["Client"]
