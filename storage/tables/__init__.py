"""private/work/: sums, ledgers and tallies as files of Arrow tables."""
