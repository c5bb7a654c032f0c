"""The protocol with no trusted server: raw values never leave the device.

`client/` runs on each device, and `collector/` is the server that it sends randomized messages to. They share no code
but the protocol and the wire format (docs/wire.md). `tokens.py` is for an operator who gives each device its own token.
"""

from ldpstream.devices.client.client import Client
from ldpstream.devices.tokens import device_token

__all__ = ["Client", "device_token"]
