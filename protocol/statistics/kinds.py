"""The statistics that a study file can name."""

from ldpstream.protocol.statistics.distribution import Distribution
from ldpstream.protocol.statistics.frequency import Frequency
from ldpstream.protocol.statistics.mean import Mean
from ldpstream.protocol.statistics.rate import Rate
from ldpstream.protocol.statistics.statistic import Statistic

KINDS: dict[str, type[Statistic]] = {each.kind: each for each in (Rate, Mean, Frequency, Distribution)}
