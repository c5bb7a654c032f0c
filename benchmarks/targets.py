"""How a benchmark states its targets, and how it ends.

A script makes a `Target` of each figure that it is judged by, and gives them all to `finish`. Its last line is then
"Missed: none", with exit status 0, or names each target that was missed, with exit status 1.

Run as a script, this runs several benchmarks one after another, and ends in the same way for all of them together:

    python benchmarks/targets.py "accuracy.py --seeds 5" forecasts.py
"""

import argparse
import operator
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple, NoReturn

_RELATIONS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}
_VERDICT, _NONE = "Missed: ", "none"


class Target(NamedTuple):
    """A measured figure and its bound, as in `Target("coverage", 0.95, "≥", 0.92)`. A NaN meets no bound."""

    name: str
    measured: float
    relation: Literal["≤", "<", "≥"]
    bound: float

    @property
    def is_met(self) -> bool:
        return bool(_RELATIONS[self.relation](self.measured, self.bound))

    def __str__(self) -> str:
        return f"{self.name} is {self.measured:,.5g} (target {self.relation} {self.bound:,.5g})"


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the flag that the tests use to run a script in a few seconds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--smoke", action="store_true", help="run at a tiny size, at which the figures mean nothing")
    return parser


def finish(targets: Iterable[Target]) -> NoReturn:
    """Name the targets that were missed, and exit."""
    _exit_with([str(target) for target in targets if not target.is_met])


def _exit_with(missed: list[str]) -> NoReturn:
    print(f"\n{_VERDICT}{'; '.join(missed) or _NONE}")
    sys.exit(1 if missed else 0)


def _missed_by(command: str) -> list[str]:
    """Run a script of this folder, passing on its output but for the verdict. One that crashes counts as a miss."""
    script, *arguments = shlex.split(command)
    verdict = None
    with subprocess.Popen(
        [sys.executable, "-u", Path(__file__).parent / script, *arguments], stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            if line.startswith(_VERDICT):
                verdict = line.removeprefix(_VERDICT).strip()
            else:
                print(line, end="", flush=True)
    if verdict not in (None, _NONE):
        return [verdict]
    return [f"{script} failed with exit status {process.returncode}"] if process.returncode else []


if __name__ == "__main__":
    _exit_with([missed for command in sys.argv[1:] for missed in _missed_by(command)])
