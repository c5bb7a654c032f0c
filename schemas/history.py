"""What a study asked when. `public/questions.csv`, `audit`, `plan` and the report all go by this."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ldpstream.protocol.parts.editions import Edition, Focus
from ldpstream.protocol.plan import Plan
from ldpstream.protocol.wording import counted
from ldpstream.schemas.amendments import NEW


@dataclass(frozen=True)
class Asked:
    """One metric in one edition. After an epoch's start, these are the columns of questions.csv."""

    epoch: int
    """The edition's first."""
    metric: str
    share: float
    """Of the users. It is 0 in the edition that retires the metric."""
    segments: str
    focus: str
    """Those that begin with the edition."""
    horizon: int | None
    count: int | None


def history(plan: Plan, names: Sequence[str]) -> Iterator[Asked]:
    """Yield a row for each metric of each edition that applies to any epoch, given all the metrics' names."""
    earlier: dict[int, float] = {}
    for edition in {each.first: each for each in plan.editions}.values():
        shares, columns = edition.deal.shares, ", ".join(column.name for column in edition.segments)
        lasting = (None, edition.horizon) if edition.has_end else (edition.horizon, None)
        for number in sorted({*earlier, *shares}):
            begun = (each for each in edition.focus if (each.metric, each.first) == (number, edition.first))
            focus = "; ".join(focus_in_words(each) for each in begun if each.answers)
            yield Asked(edition.first, names[number], round(shares.get(number, 0.0), 6), columns, focus, *lasting)
        earlier = shares


def changes_in_words(before: Edition, after: Edition, names: Sequence[str], noun: str = "epoch") -> list[str]:
    """Return what an amendment changed, as phrases such as "added latency". `noun` is what an epoch is called."""
    old, new = before.deal.shares, after.deal.shares
    phrases = [f"added {names[number]}" for number in new if number not in old]
    phrases += [f"retired {names[number]}" for number in old if number not in new]
    if len(new) > 1 and any(abs(share - old.get(number, 0)) > 1e-6 for number, share in new.items()):
        phrases.append("shares of users: " + ", ".join(f"{names[n]} {share:.0%}" for n, share in new.items()))
    for column in (each for each in after.segments if each not in before.segments):
        phrases.append(f"segments by {column.name}" + (f" ({', '.join(column.values)})" if column.values else ""))
    kept = {column.name for column in after.segments}
    phrases += [f"no more segments by {column.name}" for column in before.segments if column.name not in kept]
    if (before.horizon, before.has_end) != (after.horizon, after.has_end):
        phrases.append(
            f"{'ends after' if after.has_end else 'no end, and a horizon of'} {counted(after.horizon, noun)}"
        )
    for focus in after.focus[len(before.focus) :]:
        phrases.append(f"focus for {names[focus.metric]}: {focus_in_words(focus, noun)}")
    return phrases


def focus_in_words(focus: Focus, noun: str = "epoch") -> str:
    """Return a phrase such as "10,000 answers from each arm in 14 epochs"."""
    each = f"each {NEW} {focus.column}" if focus.only_new else f"each {focus.column}"
    segment = f"{focus.column}={focus.value}" if focus.value else each
    if not focus.answers:
        return f"none on {segment} any more"
    return f"{counted(focus.answers, 'answer')} from {segment} in {counted(focus.epochs, noun)}"
