"""What is done before a study runs. None of it spends any privacy budget.

`ldpstream init` drafts a study file (`drafting.py`, `time_column.py`), and `check` counts what it would read
(`inspection.py`). `plan` forecasts its error: start with `forecast.py`. `requirements.py` turns that forecast round, to
find what a wanted error takes, and `discovery.py` says how common an item must be to be found with no dictionary.
"""
