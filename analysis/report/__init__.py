"""The report: one self-contained web page about a study, made from its `public/` folder alone.

Start with `page.py`, which fills in `templates/page.html`. Python works out what is shown, and the templates word it.

    metrics.py, method.py   the sections: one for each metric, and the last, on how the numbers were made
    series.py               published rows as values over time
    changes.py              the published changes, which `incidents.py` joins and measures
    comparisons.py          each focus, and the latest period against the one before
    charts.py, ticks.py     the geometry of a chart, and the labels of its axes
    timeline.py             epochs as dates; `precision.py` writes the other numbers
"""
