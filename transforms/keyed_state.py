"""Declares a DoFn's keyed state and timers. Each result is the default of a parameter, where Beam looks for them.

Values are pickled. They last only as long as a job, and the output folder is what any later one goes on from.
"""

from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec


def value_state(name: str) -> Any:
    """Return the state that holds one value for each key."""
    return beam.DoFn.StateParam(ReadModifyWriteStateSpec(name, beam.coders.PickleCoder()))


def bag_state(name: str) -> Any:
    """Return the state to which values are added without reading the others."""
    return beam.DoFn.StateParam(BagStateSpec(name, beam.coders.PickleCoder()))


def watermark_timer(name: str) -> Any:
    """Return a timer in event time. Its `timer_spec` is what `on_timer` takes."""
    return beam.DoFn.TimerParam(TimerSpec(name, TimeDomain.WATERMARK))
