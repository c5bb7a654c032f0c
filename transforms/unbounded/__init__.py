"""The loop on unbounded input: decisions return to the shards through the output folder (`storage/steps.py`).

Start with `loop.py`, which is one step of it. `stream` starts those steps itself (`pipelines/stream_job.py`). In a
user's own pipeline `coordinator.py` does, once `routing.py` and `epoch_windows.py` have gathered an epoch's sums.

No step has a processing-time timer or combining state: with either, DirectRunner would not choose Prism.
"""
