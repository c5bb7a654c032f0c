"""Works with what a study published, and with made-up workloads."""

from ldpstream.analysis.oracle import Frequencies, Oracle
from ldpstream.analysis.tables import results, track

__all__ = ["Frequencies", "Oracle", "results", "track"]
