import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_intervals_cover_the_true_shares(ldpstream, key_file, tmp_path):
    example = runpy.run_path(str(EXAMPLES / "destinations/compare.py"))
    flights = runpy.run_path(str(EXAMPLES / "flights/compare.py"))["extract_flights"](tmp_path)
    ldpstream("run", example["STUDY"], flights, "--out", "out", "--key", key_file)
    rows = example["answers"](Path("out"), example["true_shares"]())
    assert len(rows) > 400
    assert rows.truth.between(rows.low, rows.high).mean() >= 0.92
    assert (rows.high - rows.low).mean() < 0.04
