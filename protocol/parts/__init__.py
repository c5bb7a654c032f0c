"""The parts of a plan, as frozen public parameters. Users and the center both act on them.

A plan (`protocol/plan.py`) has one part of each kind, and a calibration is a way to choose them:

    roles        who is called when, and what each may spend      `roles.py`, `reserve.py`
    local test   when a voter says yes                            `thresholds.py`
    vote         how that yes is randomized                       `randomizers.py`
    trigger      how many ones make an update                     `thresholds.py`
    randomizer   how an answer is randomized                      `randomizers.py`, `item_randomizers.py`
    model        what the estimators assume of the signal         `models.py`

Plans are stored, and shipped to devices, under the names of these classes' fields, which therefore stay.
"""
