"""private/work/: sums, ledgers and tallies as files of Arrow tables.

`store.py` is the file format, and `codecs.py` turns the protocol's objects into tables and back. `shards.py` reads one
shard's users from those files, with the help of `loading.py`. `marks.py` is what remains of forgotten users.
"""
