"""private/state.json: the record of a study's progress. Start with `state.py`; the other files are its parts."""
