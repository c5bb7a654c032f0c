"""What the commands print: one file for each, named after it. `tally` prints as `stream` does.

Start with `query.py`, the smallest. Phrases that several commands use are in `wording/`. Nothing is imported here, so
that a command loads only its own view.
"""
