"""Chooses what turns a plan's reports into estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from ldpstream.protocol.center.adaptive.mean import AdaptiveMean
from ldpstream.protocol.center.adaptive.oracle import AdaptiveOracle
from ldpstream.protocol.center.distribution import DistributionFilter
from ldpstream.protocol.center.last_update import LastUpdate
from ldpstream.protocol.center.leaders import Leaders
from ldpstream.protocol.center.mean_filter import MeanFilter
from ldpstream.protocol.center.missing import allowing_for_missing
from ldpstream.protocol.center.oracles import FilteredOracle, LastUpdateOracle
from ldpstream.protocol.center.readings import Distribution, Evidence, Level, Reading
from ldpstream.protocol.items import ItemEncoder
from ldpstream.protocol.parts.item_randomizers import HadamardRandomizer, ProjectionRandomizer
from ldpstream.protocol.parts.models import AdaptiveModel, FilterModel, LastUpdateModel
from ldpstream.protocol.parts.randomizers import MeanRandomizer
from ldpstream.protocol.plan import Plan

Bounded: TypeAlias = AdaptiveMean | MeanFilter | DistributionFilter | Leaders
"""Those that have a snapshot, although `Leaders` has one only in an adaptive study."""
Tracker: TypeAlias = LastUpdate | Bounded


def oracle_for(plan: Plan) -> LastUpdateOracle | FilteredOracle | AdaptiveOracle:
    """Return the frequency oracle of a plan, before it has seen anything."""
    match plan.model, plan.estimate:
        case LastUpdateModel() as held, ProjectionRandomizer() as projection:
            return LastUpdateOracle(held, projection)
        case FilterModel() as filtered, HadamardRandomizer() as hadamard:
            return FilteredOracle(filtered, hadamard)
        case AdaptiveModel() as adaptive, HadamardRandomizer() as hadamard:
            return AdaptiveOracle(adaptive, hadamard)
    raise TypeError("This plan is not for frequencies.")


def tracker_for(plan: Plan, dictionary: Sequence[str] | None, *, is_segment: bool = False) -> Tracker:
    """Return a tracker that has seen nothing."""
    model, randomizer = plan.model, plan.estimate
    if isinstance(randomizer, MeanRandomizer):
        if isinstance(model, AdaptiveModel):
            return AdaptiveMean(model, randomizer, is_coarse=is_segment)
        return LastUpdate(model, randomizer) if isinstance(model, LastUpdateModel) else MeanFilter(model, randomizer)
    if plan.bins and isinstance(randomizer, HadamardRandomizer):
        filters = model if isinstance(model, AdaptiveModel) else AdaptiveModel(plan.horizon, None)
        return DistributionFilter(filters, randomizer, plan.bins)
    assert plan.listing is not None
    return Leaders(oracle_for(plan), randomizer, ItemEncoder(dictionary), plan.listing, plan.horizon)


def estimated(reading: Reading, tracker: Tracker, evidence: Evidence) -> Reading:
    """Give a tracker an epoch, and return the epoch's reading with what it found."""
    found = tracker.step(evidence)
    if found is None or reading.tally.active == 0:
        return reading
    reading = replace(reading, status="exhausted" if evidence.exhausted else "ok")
    if isinstance(found, Distribution):
        reading = replace(reading, distribution=found)
    else:
        reading = replace(reading, level=found) if isinstance(found, Level) else replace(reading, leaders=found)
    return allowing_for_missing(reading)
