"""Reads the cells of a column as users (`user_ids.py`), times (`times.py`) or numbers (`numbers.py`).

Start at `types.py`, which has what they share: any column as text, and the `Conventions` of a file. For users there
are also the spellings of UUIDs (`uuids.py`), a hash of ids (`id_hashes.py`), and a fast way to number the distinct
ones (`distinct_ids.py`).
"""
