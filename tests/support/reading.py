"""Reads files as a run would, down to each user's sums."""

from collections import Counter

from ldpstream.protocol.user.activity import ONE
from ldpstream.readers.event_file import EventFile
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.storage.files import LocalFiles


def read(study, path):
    """Return {(user, epoch): (events, total)}, and how many rows were rejected."""
    weights, totals, rejected = Counter(), Counter(), 0
    for chunk, summary in EventFile(LocalFiles(), str(path), study).summaries(Summarizer(study)):
        rejected += (
            sum(each.records for each in chunk.malformed) + sum(map(len, summary.rejected.values())) + summary.outside
        )
        for row in summary.table.to_pylist():
            weights[row["user"], row["epoch"]] += row["weight"]
            totals[row["user"], row["epoch"]] += row.get("total", 0)
    return {key: (round(weights[key] / ONE, 5), round(totals[key] / ONE, 5)) for key in weights}, rejected
