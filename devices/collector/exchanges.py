"""The collector's one choice by calibration. `ldpstream serve` and `ldpstream tally` both make it here."""

import time
from collections.abc import Callable
from datetime import timedelta

from ldpstream.devices.collector.adaptive.open_epochs import AdaptiveExchange
from ldpstream.devices.collector.interface import Exchange
from ldpstream.devices.collector.phased.phases import PhasedExchange
from ldpstream.protocol.errors import InputError
from ldpstream.protocol.plan import Plan
from ldpstream.schemas.bulletins import MOST_GRACE
from ldpstream.schemas.study import Study
from ldpstream.storage.clock import steady_time


def exchange_for(study: Study, plan: Plan, phase: timedelta | None = None, grace: int | None = None) -> Exchange:
    """Return a study's exchange, under the plan that its folder holds."""
    return AdaptiveExchange(study, plan, grace) if study.is_adaptive else PhasedExchange(study, plan, phase)


def clock_for(study: Study) -> Callable[[], float]:
    """Return a collector's clock. Phases end by the calendar, so they need one that does not jump. A grace does not."""
    return time.time if study.is_adaptive else steady_time


def check_timing(study: Study, phase: timedelta | None, grace: int | None) -> None:
    """Refuse a study that devices cannot follow, and a flag that is not for its calibration."""
    study.require_fit_for_devices()
    if study.is_adaptive and phase is not None:
        raise InputError("An adaptive study has no phases. Leave out --phase; --grace says how long an epoch is open.")
    if grace is not None and not study.is_adaptive:
        raise InputError('--grace needs calibration = "adaptive". This study has phases, which --phase sets.')
    if grace is not None and not 1 <= grace <= MOST_GRACE:
        raise InputError(f"--grace should be from 1 to {MOST_GRACE} epochs, not {grace}.")
