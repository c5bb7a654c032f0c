"""The server that devices send their reports to. It sees only randomized messages.

Start with `interface.py`. It names the three things in which an adaptive study differs from one with phases, and
`adaptive/` and `phased/` each supply them. All the rest serves both. A report goes this way:

    routes.py         HTTP, with `access.py` to say who may send and `monitoring.py` for Prometheus
    group_commit.py   lets many requests share one durable write
    report_stores.py  checks it against the bulletin, and stores it here or forwards it to Kafka
    database.py       keeps it until its epoch closes, and counts it; `pipelines/tally` does that for Kafka

`exchanges.py` makes the choice between the two kinds of study, and `server.py` puts a collector together.
"""
