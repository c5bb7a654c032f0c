from .track import Track, TrackFrequencies, TrackMean

__all__ = ["Track", "TrackFrequencies", "TrackMean"]
