"""A study's results, for Python: as tables (`tables.py`, where to start), and as shares of any items (`oracle.py`).

The attribute `ldpstream.analysis.results` is the public function of that name, and not this package. So always import
from here with `from ldpstream.analysis.results.tables import ...`.
"""
