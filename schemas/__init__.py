"""The study file, and the records that ldpstream stores."""

from ldpstream.protocol.center.readings import Leader
from ldpstream.schemas.records import Estimate, Share
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import load_study, parse_study

__all__ = ["Estimate", "Leader", "Share", "Study", "load_study", "parse_study"]
