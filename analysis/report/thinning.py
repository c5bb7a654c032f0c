"""Chooses which epochs of a long study are drawn."""

from collections.abc import Iterable, Sequence

import numpy as np

from ldpstream.analysis.report.series import Series


def kept_epochs(lines: Sequence[Series], most: int, wanted: Iterable[int] = ()) -> list[int]:
    """Return about `most` epochs at most, and the wanted ones.

    Each stretch of time keeps every line's highest and lowest value, and where the line starts or stops. Nothing is
    averaged, so a spike of one epoch is drawn at its full height, and every point drawn is a published one.
    """
    epochs = len(lines[0].values)
    if epochs <= most:
        return list(range(1, epochs + 1))
    kept = {0, epochs - 1, *(epoch - 1 for epoch in wanted)}
    for stretch in np.array_split(np.arange(epochs), max(1, most // (2 * len(lines)))):
        for line in lines:
            estimates = line.estimates[stretch]
            is_gap = np.isnan(estimates)
            if not is_gap.all():
                kept.update(stretch[[np.nanargmin(estimates), np.nanargmax(estimates)]].tolist())
            if is_gap.any():
                kept.update([stretch[is_gap][0], *stretch[~is_gap][:1], *stretch[~is_gap][-1:]])
    return sorted(int(place) + 1 for place in kept)
