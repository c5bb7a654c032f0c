"""Decides whether input was read well enough to spend ε on it, since a misreading cannot be taken back.

Start with `inputs.py`, which serves `run`, `stream` and the transforms alike. It judges the `InputCounts` of
`counts.py`: `refusals.py` and `overlap.py` hold what stops a run, `advice.py` what the operator is then told to
try, and `warnings.py` what is only worth a look. `findings.py` then checks each epoch against those before it, by
`mismatches.py` and `population.py`. All of it is for the operator's eyes, and none is published.
"""
