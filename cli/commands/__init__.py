"""The commands: their arguments, and their docstrings, which are what --help prints.

Each file has the commands under one heading of `ldpstream --help`. Start with `getting_started.py`. Flags that several
take are in `parameters.py`. A command imports what it needs only when it runs, since importing Beam, Arrow or SciPy
would make --help slow.
"""
