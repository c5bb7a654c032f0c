"""From tables of events to summaries: fixed-point sums for each user and epoch, which can be added in any order.

Start at `summaries.py`. It reads values with `metric_values.py`, and adds rows up with `tables.py`, in the order of
the users' buckets (`buckets.py`). It also makes two small sketches of each epoch, which hold no values: `turnout.py`
counts its users, and `event_sample.py` lets overlapping inputs be found. `by_epoch.py` has what those two share.
"""
