"""The protocol as Beam transforms. `Track`, `TrackMean` and `TrackFrequencies` are for your own pipeline.

Start with `track.py`. `summarize.py` adds events up for each user and epoch. `closing/` is then one step of the loop
that closes epochs: shards of users in a keyed stateful DoFn, and a global combine. A Beam graph has no cycles, so
`bounded/` unrolls that loop, and `unbounded/` sends it round through the output folder. `files/` reaches that folder.
"""

import lazy_loader

# The public names are in __init__.pyi, and are imported on first use. docs/developing.md says why.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
