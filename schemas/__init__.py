"""The study file, and the records that ldpstream stores or sends.

Start with `study.py`. Its sections are in `epochs.py`, `input.py` and `statistic_keys.py`, and `study_file.py` reads
it. What a study publishes is in `records.py`, `public_tables.py`, `public_study.py` and the .avsc files. What devices
are given is in `compiled_plan.py` and `bulletins.py`, which must load without pydantic, and what they send is in
`wire.py`.
"""

import lazy_loader

# The public names are in __init__.pyi, and are imported on first use. docs/developing.md says why.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
