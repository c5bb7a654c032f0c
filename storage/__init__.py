"""The output folder: all that a study keeps between runs. Nothing here is public API.

Start with `folder.py`. Every kind of job goes through the same three steps on it:

1. `ingest.py` stores the sums of some input in private/work/, and `intake.py` adds it to the state.
2. `closing.py` describes an attempt to close some epochs, which shards or devices then answer.
3. `Folder.commit` has the centers estimate those epochs (`centers.py`), replaces the state, and publishes.

`state/` is private/state.json, and `tables/` the files that it names. `published.py` and `status.py` only read.
`erasure/` takes users out of a folder, and `rekey.py` changes its key.
"""
