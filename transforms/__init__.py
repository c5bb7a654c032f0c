"""PTransforms for your own Beam pipeline."""

from ldpstream.transforms.track import TrackMean

__all__ = ["TrackMean"]
