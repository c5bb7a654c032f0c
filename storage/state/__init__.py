"""private/state.json: the record of a study's progress."""
