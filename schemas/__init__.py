"""The study file, and the records that ldpstream stores or sends.

Start with `study.py`. Its sections are in `epochs.py`, `input.py` and `statistic_keys.py`, and `study_file.py` reads
it. What a study publishes is in `records.py`, `public_tables.py`, `public_study.py` and the .avsc files. What devices
are given is in `compiled_plan.py` and `bulletins.py`, which must load without pydantic, and what they send is in
`wire.py`.
"""

from ldpstream.protocol.statistics.statistic import Leader
from ldpstream.schemas.records import Estimate, Share
from ldpstream.schemas.study import Study
from ldpstream.schemas.study_file import load_study, parse_study

__all__ = ["Estimate", "Leader", "Share", "Study", "load_study", "parse_study"]
