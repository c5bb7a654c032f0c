"""The mathematics of Thresh and HeavyThresh, with no Beam, no files and no clocks.

In each epoch the center posts a *bulletin*. Users whom it calls send a randomized *vote* on whether their value has
changed. The center decides whether the epoch is an *update*, and posts a second bulletin. Users whom that one calls
send a randomized *answer* about their value. The center counts both kinds of message in a *tally*, and estimates from
it.

Start with `messages.py`, which is all that the two sides say to each other, and `plan.py`, which is all that they agree
on beforehand. Then read `user/users.py` for the users' side, and `center.py` for the other.

    user/           all that touches raw values
    schedule/       decides who is asked
    estimators/     turn answers into estimates
    statistics/     one class for each thing that can be tracked: rate, mean, frequency, distribution
    calibrations/   the three ways to choose a plan
    parts/          what a plan is made of
    hashing/        public hashes that both sides compute
"""

import lazy_loader

# The public names are in __init__.pyi, and are imported on first use. docs/developing.md says why.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
