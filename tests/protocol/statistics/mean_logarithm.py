"""A statistic that ldpstream does not have. Run as a script, it names it in KINDS and then runs commands."""

import json
import math
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, field

import numpy as np

from ldpstream.protocol.statistics.kinds import KINDS
from ldpstream.protocol.statistics.mean import Average
from ldpstream.protocol.user.values import EventValues, filled_numbers


@dataclass(frozen=True)
class MeanLogarithm(Average):
    """The mean of a number's logarithm to base 10. Numbers are clamped to [1, largest]."""

    largest: float = field(default=10.0, metadata={"gt": 1})

    kind, subject = "mean_logarithm", "the mean logarithm"
    is_share = False

    @property
    def value_bounds(self):
        return 0.0, math.log10(self.largest)

    def values(self, cells, fill):
        numbers, is_absent = filled_numbers(cells, fill)
        return EventValues(is_absent, np.log10(np.clip(numbers, 1, self.largest)) / math.log10(self.largest))


if __name__ == "__main__":
    assert "ldpstream.schemas" not in sys.modules
    KINDS[MeanLogarithm.kind] = MeanLogarithm

    from ldpstream.cli.main import app

    for name, words in json.loads(sys.argv[1]).items():
        with open(f"{name}.txt", "w", encoding="utf-8") as output, redirect_stdout(output):
            assert not app(words, standalone_mode=False)
