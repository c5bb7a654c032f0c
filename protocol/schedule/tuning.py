"""The constants of the adaptive schedule. They trade one kind of error for another, and none bears on privacy.

They were set by `benchmarks/accuracy.py`, and those of thin cohorts by `benchmarks/metrics.py`. They may change in a
running study. What a user applies to a schedule may not, and is in `user/turns.py` and `parts/reserve.py`.

A *stretch* is the time from one change of the tracked value to the next.
"""

# Recruiting voters (pacing.py)

COHORT_RETURN = 1.1
"""A cohort is recruited only if the stretch that it will watch is due this many times as many answers as it costs.
Larger, and fewer cohorts are wasted on restless signals, but more sudden changes go unannounced."""
MISS_PENALTY = 2
"""In the trust that is put in voters, a change that they missed counts as this many that they announced."""
LATE_UPDATE_AS_MISS = 0.5
"""An update that came only after voters had compared a long span counts as this part of a miss."""
LONG_SPAN = 16
"""A voter's local test first tries a span of this many epochs, which drift sets off more often than a jump does."""
UNWATCHED_EPOCH = 0.3
"""In estimating the time between updates, an epoch with no voters counts as this part of an epoch in which voters
stayed quiet. At 0, a study that once stopped recruiting would never start again. Larger, and it starts sooner."""
FEWEST_VOTES_LEFT = 3
"""A cohort is dismissed once its votes have fallen by this factor from what it was meant to send."""
COHORTS_IN_A_HORIZON = 2
"""A cohort is also dismissed once it has voted for 1/this of the horizon, by when many have lost their yes to
chance."""

# Bursts (pacing.py)

FIRST_SAVED, MOST_SAVED = 0.6, 0.8
"""The share of the reserve that is saved for bursts: at first, and once voters have announced many changes. More makes
the estimate catch up better after an update, and leaves less for the changes that voters miss."""
UPDATES_TO_SAVE_MORE = 2
"""After this many announced updates, the saved share is half way from the first to the most."""
BRIEF_STRETCH = 2
"""Stretches of this many epochs are over before a burst has paid, so nothing is saved for them."""
BURSTS_IN_A_STRETCH = 16
"""A burst is spread over 1/this of the stretch that is expected, so that a passing spike wastes little of it."""
LONGEST_BURST = 5
"""In epochs. A longer burst would leave the estimate behind for longer."""
MOST_SPENT_AT_ONCE = 0.5
"""An update may be a false alarm, and users may only seem to leave. So neither one burst, nor the attrition of one turn
class between two reviews, takes more than this share of the reserve that is left."""

# Follow-ups (pacing.py, change_test.py). These were set by `benchmarks/incidents.py`.

FALSE_HINTS = 0.025
"""About the chance that an epoch's answers hint at a change when there is none. Larger, and fewer incidents are missed
on their first day, but the follow-ups that are allowed are more often used up."""
FOLLOW_UP_FACTOR, FEWEST_IN_A_FOLLOW_UP = 4, 300
"""A follow-up adds this many times the answers that gave the hint, which about doubles a real change's z-score, and at
least this many."""
LARGEST_FOLLOW_UP = 0.01
"""But it takes no more than this share of the reserve that is left."""

# Focus (focus.py). These are part of what a study file promises, and were not tuned.

MOST_OF_A_SEGMENT = 0.5
"""A focus calls at most this share of a segment's uncalled users, so that others are left to show what comes after."""
MOST_FOR_NEW_VALUES = 1 / 3
"""Focuses on new values take at most this share of a metric's answers so far."""

# Users who leave (pacing.py, retention.py)

TURNOUT_MEMORY = 2
"""The usual turnout is a moving average over this many gaps between reviews. An epoch with less counts for less.
Longer, and a long holiday is less easily taken for users leaving, but a real fall in turnout is believed later."""
MOST_SLOWDOWN = 0.55
"""In a study with no end, the pace falls by up to this share as users leave. That costs the first horizons a little,
and keeps enough of the users who stay for later ones."""
ATTRITION_SLOWDOWN_POWER = 1.5
"""The chance that is added for attrition falls with this power of that slowdown, so faster than the pace."""
RETENTION_KNOWN = 1 / 8
"""Until this part of the horizon has gone by, a user who seems to have left may only be slow to come back. Attrition is
believed in proportion to the square of how much of it has."""
MIDDLE_OF_CLASS = 1.5
"""Turn class c holds the turns from 2^c to 2^(c + 1), so its typical turn is this times 2^c."""
PRIOR_TURNS = 50
"""A class's own rate of loss is believed once it has had many more turns than this."""
LOSS_FROM_CLASS_TO_CLASS = 2
"""Until then, it is taken to lose users this many times as slowly as the class before, as under a power law."""
CLEAR_LOSS = 2
"""Returns must fall short by this many standard deviations before any user is taken to have left. With less, a class of
a few users can seem to be leaving by chance, and all the classes before it are then called too soon."""
MOST_LOSS = 0.99
"""No class is taken to lose more than this share of its users in a turn."""
UNSEEN_GAPS = 3
"""A young study has seen only the short gaps between turns. It takes the true mean gap to be longer, by a share of this
times the gap over the study's age. Larger, and slow users are less often mistaken for lost ones."""

# Thin cohorts (cohorts.py)

THINNEST_COHORT = 0.08
"""With less than this share of a full cohort's votes, even a change in all users may go unnoticed, so nobody votes."""
THINNEST_UNDER_TURNOVER = 0.5
"""The same, in a study with no end once all its users have been replaced: it cannot spare those who stay for a cohort
that notices only large changes."""
LENIENCY_POWER, MOST_LENIENCY = 4, 50
"""A cohort with 1/k of a full one's votes is allowed k to this power times the false alarms, up to this many times.
More misses fewer changes, and spends more cohorts on updates that are not needed."""
MOST_LENIENCY_IN_A_HORIZON = 0.5
"""Nor is it allowed more than this times the horizon, so that an epoch's chance of a false alarm stays under
delta/2."""

# Changes that the answers show (change_test.py)

CHANGE_SPANS = (1, 4, 16, 64, 256)
"""Blocks of this many epochs are compared with all earlier ones. Long blocks show smaller changes, later."""
FALSE_CHANGES = 0.5
"""About how many changes noise alone may show on one span, in a horizon. Each false one lowers the trust in voters."""
FEWEST_TESTS = 20.0
"""The threshold is never lower than that for this many tests, however short the horizon."""
FEWEST_ANSWERS = 10
"""A comparison needs this many on each side, for its normal approximation."""
WATCHED_ITEMS = 8
"""Of frequencies or bins, the shares of this many of the largest are tested."""
CONFIRMED_UPDATE = 3.0
"""Answers confirm an update if they differ from those before it by this many standard errors."""

# Devices (open_bulletins.py)

USUAL_DAYS, FEWEST_USUAL_EPOCHS, MOST_USUAL_EPOCHS = 14, 8, 336
"""A usual turnout is judged by this many days, but by at least and at most this many epochs."""
USUAL_QUANTILE, QUIET_QUANTILE = 0.5, 0.25
"""The quantile of those turnouts that is expected of an open epoch, and the one that stands for quiet epochs."""
ORDINARY_DIP = 0.9
"""A closed epoch with at least this share of a quiet one's turnout is taken to have no devices that it never knew
of."""
