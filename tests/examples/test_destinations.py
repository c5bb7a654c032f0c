import runpy
from pathlib import Path

from support.tolerances import assert_covers

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_intervals_cover_the_true_shares(ldpstream, key_file, tmp_path):
    example = runpy.run_path(str(EXAMPLES / "destinations/compare.py"))
    flights = runpy.run_path(str(EXAMPLES / "flights/compare.py"))["extract_flights"](tmp_path)
    ldpstream("run", example["STUDY"], flights, "--out", "out", "--key", key_file)
    rows = example["answers"](Path("out"), example["true_shares"]())
    assert len(rows) > 400
    # Each airport is a trial: the noise of the hash is nearly independent from one item to another.
    assert_covers(rows.truth.between(rows.low, rows.high).groupby(level=0).mean())
    assert (rows.high - rows.low).mean() < 0.04
