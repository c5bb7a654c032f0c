"""The protocol as Beam transforms. `Track`, `TrackMean` and `TrackFrequencies` are for your own pipeline.

Start with `track.py`. `summarize.py` adds events up for each user and epoch. `closing/` is then one step of the loop
that closes epochs: shards of users in a keyed stateful DoFn, and a global combine. A Beam graph has no cycles, so
`bounded/` unrolls that loop, and `unbounded/` sends it round through the output folder. `files/` reaches that folder.
"""

from ldpstream.transforms.track import Track, TrackFrequencies, TrackMean

__all__ = ["Track", "TrackFrequencies", "TrackMean"]
