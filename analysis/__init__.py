"""Works with what a study published, and with made-up workloads."""

from ldpstream.analysis.oracle import Frequencies, Oracle

__all__ = ["Frequencies", "Oracle"]
