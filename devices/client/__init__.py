"""What runs on a device. It needs NumPy and the standard library only, and is also shipped alone (`clients/python`).

Start with `client.py`, which has what an application does: `record`, `sync` and `set_enabled`.

    events.py       reads an event's value
    state.py        the device's file: what it has spent, and the sums of its recent events
    sums.py         an epoch's sums, in a table of a fixed size
    forks.py        keeps the file's connection from crossing a fork
    exchange.py     the interface behind which the two ways of talking to a collector differ
    adaptive.py     one request for each epoch, whenever the device is next online
    phased.py       for `tuned` and `paper`: a phase for votes, and then one for answers
    one_user.py     runs the protocol's randomizers for this one device
    connection.py   HTTP, and its faults
    shipped.py      reads the plan that the application ships
"""
