"""Looks inside a Beam job graph."""

import base64
import bz2
import re
import zlib
from contextlib import suppress


def unpacked(graph):
    """Return a graph's bytes, followed by those of every compressed pickle in it."""
    parts = [graph if isinstance(graph, bytes) else graph.SerializeToString()]
    for text in re.findall(rb"(?:QlpoO|eN)[A-Za-z0-9+/]{20,}={0,2}", parts[0]):
        packed = base64.b64decode(text + b"A" * (-len(text) % 4))
        for unpacker in (bz2.BZ2Decompressor(), zlib.decompressobj()):
            with suppress(OSError, zlib.error):
                parts.append(unpacker.decompress(packed))
    return b"".join(parts)
