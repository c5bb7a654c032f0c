"""The mathematics of the protocol: no Beam, no files and no clocks."""

from ldpstream.protocol.errors import InputError

__all__ = ["InputError"]
