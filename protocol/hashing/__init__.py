"""Public hashes of items, which users and the center both compute. They hide nothing, and may never change.

`hadamard.py` shrinks an item to the few bits that an answer carries, and `prefixes.py` lets the center spell out an
item that it has no dictionary for.
"""
