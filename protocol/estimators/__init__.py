"""Turn answers into estimates: the half of the center that publishes. It decides nothing, and never sees a raw value.

Start with `interface.py`. An epoch has too few answers to stand alone, so each estimator debiases them and hands the
result to a filter, which combines it with earlier epochs. The plan's model chooses the filter:

    model            for        filter
    AdaptiveModel    adaptive   `filter_bank.py`, over the models of `signal_models.py`
    FilterModel      tuned      `mixture_filter.py`
    LastUpdateModel  paper      none: the last update is held until the next

`means.py` estimates a rate, a mean, or the shares of a distribution's bins. For items, `oracles.py` and
`adaptive_oracle.py` estimate any one's share, and `leaders.py` finds those worth listing. `segments.py` runs an
estimator for each segment, and has `changes.py` say when an estimate has moved. Under a private filter, each of them
goes by `ratios.py`.
"""
