"""The ways to choose a plan for a setting. Each module has one function, `calibrate`, that picks the plan's parts.

    paper      everyone votes and answers in every epoch, with the published constants
    tuned      each user has one role, dealt beforehand, in shares that minimize a model of the error
    adaptive   each user has one role, dealt from a reserve as the study goes

Start with `setting.py`, which is what they are told, and then `adaptive.py`, the shortest. Nothing after this point
asks which calibration made a plan: users and the center go by its parts. A plan is stored with its study, and a new
device derives it afresh, so what a calibration chooses may never change.
"""
