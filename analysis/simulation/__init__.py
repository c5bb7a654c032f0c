"""The real protocol and its baselines, on users whose true values are known. Nothing made here is private.

Start with `trials.py`, which runs every method on one scenario and scores it.

    scenarios.py      users at a study's size: from a workload, a series of rates, or a sample of real events
    workloads.py      the named shapes of change; `churn.py` and `item_users.py` make other kinds of user
    protocol_run.py   the protocol's loop over such users
    baselines.py      other ways to spend the same ε
    demo.py           the event file of `ldpstream demo`
"""
