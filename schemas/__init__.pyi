from .records import Estimate, Leader, Share
from .study import Study
from .study_file import load_study, parse_study

__all__ = ["Estimate", "Leader", "Share", "Study", "load_study", "parse_study"]
