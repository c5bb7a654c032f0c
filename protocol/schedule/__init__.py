"""Decides who is asked: the half of the center that makes bulletins. It estimates nothing, and never sees a raw value.

Start with `schedulers.py`. With fixed roles, all that a scheduler decides is whether an epoch is an update, by the
paper's GlobalUpdate (`global_update.py`). With a reserve, it also sets the schedule: `pacing.py` says how, with the
help of `cohorts.py`, `retention.py` and `change_test.py`, and `tuning.py` has their constants.

`decisions.py` finds the decisions of many epochs at once, for a gateway. `open_bulletins.py` is for devices, whose
bulletins cannot wait for their votes.
"""
