"""PTransforms for your own Beam pipeline."""

from ldpstream.transforms.track import TrackFrequencies, TrackMean

__all__ = ["TrackFrequencies", "TrackMean"]
