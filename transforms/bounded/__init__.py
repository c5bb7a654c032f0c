"""The loop on bounded input: first find all the decisions, and then have the users answer once.

Start with `close.py`. Decisions are found by one worker (`look_ahead.py`), or on a cluster by a stage
for each. Either way nothing of that is published. `resume.py` adds the output folder, for a user's own pipeline.
"""
