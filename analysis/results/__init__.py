"""A study's results, for Python.

    tables.py                     as they were published, and `track`
    rollups.py, comparisons.py    by period, and the difference between two periods or segments
    answers.py, periods.py        what those two go by: a metric's pooled answers, and the calendar
    oracle.py                     the share of any item

The attribute `ldpstream.analysis.results` is the public function of that name, and not this package. So always import
from here with `from ldpstream.analysis.results.tables import ...`.
"""
