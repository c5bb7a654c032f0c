"""`ldpstream tally`: counts the reports that several collectors forward to Kafka, and writes their bulletin.

It runs the same `Timeline` as a lone collector does (`devices/collector/interface.py`), with a topic in place of the
database. Start with `loop.py`. `counter.py` is the Beam job that counts.
"""
