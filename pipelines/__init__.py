"""Whole jobs. Nothing here is public API: use the `ldpstream` command.

`batch.py` is `ldpstream run`, and the place to start. It runs `ingest_job.py` and then `close_job.py`, by `launch.py`.
`stream.py` is `ldpstream stream`: it repeats the steps of `cycles.py` on what `sources/` gives, in this process or as
the one unbounded job of `stream_job.py`. `tally/` counts what devices have sent to Kafka.
"""
