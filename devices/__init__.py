"""The protocol with no trusted server: raw values never leave the device.

`client/` runs on each device, and `collector/` is the server that it sends randomized messages to. They share no code
but the protocol and the wire format (docs/wire.md). `tokens.py` is for an operator who gives each device its own token.
"""

import lazy_loader

# The public names are in __init__.pyi, and are imported on first use. docs/developing.md says why.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
