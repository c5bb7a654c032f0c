"""What `ldpstream stream` reads from, and sends results to.

Start with `base.py`, the interface of a source, and `lateness.py`, which decides when an epoch is complete. A source
must show that it has been read to its end before an epoch can close, and each has its own way to: see `folder.py`,
`kafka.py`, and `pubsub_puller.py` under `pubsub.py`. `endpoints.py` turns the URIs that users type into these.
"""
