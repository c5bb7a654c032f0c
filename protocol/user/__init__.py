"""The users' side: all that touches raw values. Only randomized messages leave it, and it needs no SciPy.

The same code serves a shard of a million users, a device with one, and a simulation. Users are rows of NumPy columns.

Start with `users.py`: `Users.run_epoch` is one epoch of the protocol. It counts turns by `turns.py`, tests for a change
by `local_tests.py`, and draws its messages by `randomizers.py`. `values.py` reads an event's value, `activity.py` adds
events up for each user and epoch, and `population.py` takes recorded users through many epochs.
"""
