"""Short names for Beam's generic types."""

from typing import Any, TypeAlias

import apache_beam as beam

Collection: TypeAlias = beam.PCollection[Any]
Collections: TypeAlias = Any
"""A tuple of them. Beam warns of any closer annotation."""
Transform: TypeAlias = beam.PTransform[Any, Any]
Keyed = beam.typehints.KV[int, Any]
