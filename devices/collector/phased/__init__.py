"""The collector of a `tuned` or `paper` study: each epoch has a phase for votes, and then one for answers.

Start with `phases.py`, which takes a study through its phases. `reports.py` checks and counts what devices send.
"""
