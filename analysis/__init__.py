"""What is done before a study, or with its results. The names below are for notebooks: start with `track`.

planning/     drafts a study, checks its input and forecasts its error
simulation/   measures the error on users whose true values are known
results/      a study's results as tables, by period and compared, and the share of any item
report/       the web page of `ldpstream report`
"""

from ldpstream.analysis.results.comparisons import Comparison, compare
from ldpstream.analysis.results.oracle import Frequencies, Oracle
from ldpstream.analysis.results.rollups import rollup
from ldpstream.analysis.results.tables import results, track

__all__ = ["Comparison", "Frequencies", "Oracle", "compare", "results", "rollup", "track"]
