"""The `ldpstream` command: it reads arguments and writes messages, and leaves the work to the packages below it.

Start with `main.py`, which lists the commands. Each is a function in `commands/`, and has a file in `views/`.

    commands/         each command's arguments and its help
    views/            what each command prints
    terminal.py       prose, warnings and tables; `progress_bar.py` shows long work
    buckets.py        lets the commands that read results work on a bucket
    process.py        settings for memory that only a whole program may make
"""
