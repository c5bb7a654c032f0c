"""One step of the loop that closes epochs, which every kind of job runs.

    ClosingAttempt → a ShardRequest for each shard → RunShards (keyed state) → SumTallies (global combine)
                   → the next ClosingAttempt, or the commit

Start with `requests.py`, which says what a shard is asked and what it does. `shards.py` is the DoFn that holds the
privacy counters, and `combine.py` adds up what the shards send.
"""
