"""The protocol with no trusted server: raw values never leave the device."""

from ldpstream.devices.client.client import Client

__all__ = ["Client"]
