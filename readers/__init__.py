"""From event files and stream messages to summaries: each user's sums for each epoch. None of it is public API.

Start at `event_file.py`, which takes one file through these steps. `messages.py` does the first two for a stream.

1. `files/` finds the input and takes off its compression, archives and text encoding.
2. `formats/` reads it as chunks of rows, with the columns that the study names (`columns.py`, `nesting.py`).
3. `cells/` reads each cell as a user, a time or a number.
4. `sums/` rejects the unusable rows and adds up the others, counting what it met under the names in `counters.py`.
5. `checks/` decides from those counts whether the input was understood well enough to spend ε on it.

One rule holds throughout: rows are read apart. Nothing in one user's cells may change how another user's row is read,
kept or skipped, or that user's value would reach the estimate by a way that has no randomizer. Input that cannot be
read so is refused as a whole.
"""
