"""PTransforms for your own Beam pipeline."""

from ldpstream.transforms.track import Track, TrackFrequencies, TrackMean

__all__ = ["Track", "TrackFrequencies", "TrackMean"]
