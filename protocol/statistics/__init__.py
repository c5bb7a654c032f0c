"""The things that a metric can track, one class each: a rate, a mean, frequencies and a distribution.

Start with `statistic.py`, which has the interface and the order in which it is used. `rate.py` is the smallest example.

To add a statistic, write one file here with a subclass of `Statistic`, and name it in `kinds.py`. Its fields become
keys of the study file. Readers, the Python client, the center, the public tables and the commands go by the interface
alone.
"""
