"""From tables of events to summaries. Start at `summaries.py`."""
