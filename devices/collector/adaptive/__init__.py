"""The collector of an adaptive study: a device sends all it has in one request, whenever it is next online.

Start with `open_epochs.py`, which says when epochs open and close. `reports.py` checks and counts what devices send.
"""
