"""Whatever one user's values and unused cells hold, all other users are read as before, or the input is refused."""

import gzip
import io
import json
import tempfile
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import reduce
from pathlib import Path
from unittest import mock

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.pvalue import TaggedOutput
from hypothesis import given, settings
from hypothesis import strategies as st

from ldpstream.protocol import InputError
from ldpstream.readers import event_file as readers
from ldpstream.readers.files import parts
from ldpstream.readers.formats import csv as read_csv
from ldpstream.readers.formats import json as read_json
from ldpstream.readers.messages import Decoder
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.ingest import Ingester
from ldpstream.storage.intake import take_in
from ldpstream.storage.state.inputs import InputRecord
from ldpstream.storage.state.state import State
from ldpstream.storage.tables.store import Store
from ldpstream.transforms.summarize import BatchEvents, summarize
from support import worlds

ONE_USER, NAMES = "one", ["user", "time", "value", "weight", "note"]
PLAN = worlds.study(3).plan()
# Twenty users in each of two epochs, and two in the last: just enough to reach it, if each counts once.
OTHERS = [(f"é{n}" if n % 4 == 0 else f"u{n}", epoch) for epoch in (1, 2) for n in range(19)] + [("u1", 3)]
OWN = [(ONE_USER, epoch) for epoch in (1, 2, 3, 3)]
PLAIN_CELLS = [(1, 1, "a")] * len(OWN)

MARKS = "\"',;|\t \n\r\\{}[]#\0\ufeff\u2028\x85é☕"
PHRASES = ['""', ', "', "\r\n", "1,5", "1.234", "u1,2024-01-02,1,1,", "2024-01-03", "\n{}\n", "sep=;", "PAR1", "NA"]
fragments = st.sampled_from([*MARKS, *PHRASES, *NAMES, "x" * 300])
texts = st.lists(fragments | st.text(max_size=2), max_size=6).map("".join)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | texts
nested = st.recursive(
    scalars | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=4
)
NOT_TEXT, TOO_DEEP, TOO_LONG = "@not text@", "@too deep@", "@too long@"
hazards = st.sampled_from([NOT_TEXT, TOO_DEEP, TOO_LONG])
anything = nested | st.binary(max_size=16) | st.datetimes() | st.decimals() | st.just(10**5000) | st.just("\ud800")


def own_cells(kind):
    """A value, a weight and a note for each of the one user's rows."""
    return st.lists(st.tuples(kind, kind | st.floats(1, 1e9), kind), min_size=len(OWN), max_size=len(OWN))


@dataclass(frozen=True)
class Scenario:
    """A study and the rows of all users but one, whose rows go at `places`."""

    kind: str
    keys: dict
    in_rounds: bool
    places: list
    order: list
    values: list

    def study(self, **keys):
        statistic = {
            "rate": {"kind": "rate", "above": 5},
            "mean": {"kind": "mean", "range": [0, 2000]},
            "dictionary": worlds.frequency(["café", "1.125"]),
            "discovery": worlds.frequency(None),
        }[self.kind]
        keys = {"weight": "weight"} | self.keys | keys
        if "fill" in keys:
            keys["fill"] = "none" if statistic["kind"] == "frequency" else 0
        if self.in_rounds:
            return worlds.study(epochs={"rounds": 10, "count": 3}, statistic=statistic, input=keys | {"round": "time"})
        return worlds.study(3, statistic=statistic, input=keys)

    def rows(self, own=PLAIN_CELLS):
        def row(user, epoch, *cells):
            time = 10 * epoch - 5 if self.in_rounds else f"2024-01-0{epoch}T12:00:00Z"
            return {NAMES[place]: (user, time, *cells)[place] for place in self.order}

        values = self.values
        rows = [row(*who, values[n % len(values)], 1 + n % 2, "a b" if n % 3 else "") for n, who in enumerate(OTHERS)]
        for place, who, cells in zip(self.places, OWN, own, strict=True):
            rows.insert(place, row(*who, *cells))
        return rows


def scenarios(*columns):
    keys = {
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["cp1252", "shift_jis"]),
        "missing": st.just(["NA", "2"]),
        "fill": st.none(),
        "timezone": st.just("Asia/Tokyo"),
        "date_order": st.just("day-first"),
        "canonical_ids": st.booleans(),
    }
    return st.builds(
        Scenario,
        st.sampled_from(["rate", "mean", "dictionary", "discovery"]),
        st.fixed_dictionaries({}, optional=keys),
        st.booleans(),
        st.lists(st.integers(0, len(OTHERS)), min_size=len(OWN), max_size=len(OWN)),
        st.permutations(range(len(NAMES))),
        st.sampled_from([[1.125, 7.5], [2, 700], ["café", "1.125", "tea"], ["1,5", "3"], [True, False], *columns]),
    )


def sums_of_others(tables):
    sums = Counter()
    for row in (row for table in tables for row in table.to_pylist() if row["user"] != ONE_USER):
        key = row["user"], row["epoch"], row.get("item"), row.get("spelling")
        sums.update({(*key, "weight"): row["weight"], (*key, "total"): row.get("total", 0)})
    return sums


def outcome(study, take):
    """Return the other users' sums, and all that decides which epochs close; or None if the input is refused."""
    with tempfile.TemporaryDirectory() as folder:
        store = Store(LocalFiles(), folder, "")
        try:
            sources = take(Ingester(Summarizer(study, timedelta()), LocalFiles(), store, 0, [], []), folder)
        except InputError:
            return None
        state = take_in(study, State({}, PLAN, ""), sources, store, is_bounded=False).state
        sums = sums_of_others(
            table for source in sources for stored in source.summaries for table in store.read(stored)
        )
        passed = reduce(InputRecord.absorb, sources, InputRecord("")).passed.counts
        return sums, state.complete_through(study.epochs, datetime(2030, 1, 1, tzinfo=UTC)), state.open_turnout, passed


def of_file(study, content):
    """Blocks, chunks and parts are tiny here, so the size of a cell moves all their edges."""

    def take(ingester, folder):
        Path(folder, "events").write_bytes(content)
        return [ingester.take(f"{folder}/events")]

    with (
        mock.patch.object(read_csv, "_BLOCK", 400),
        mock.patch.object(read_json, "_BATCH_BYTES", 900),
        mock.patch.object(readers, "_BYTES", 500),
        mock.patch.object(parts, "PART_BYTES", 1500),
    ):
        return outcome(study, take)


def assert_apart(before, after, compared):
    """Note in `compared` whether the case proved anything: both inputs were read, and other users had sums."""
    is_read = None not in (before, after)
    compared.append(is_read and bool(before[0]))
    assert not is_read or after == before


def mostly_compared(property_test):
    """A reader that refused everything would have the property too, so two cases in three must prove something."""

    def test():
        compared = []
        property_test(compared)
        assert sum(compared) >= 2 / 3 * len(compared) > 0, f"only {sum(compared)} of {len(compared)} cases were read"

    return test


def mostly(usual, rare):
    """For cells that always get a whole file refused, and so would crowd out the cases that are read."""
    return st.sampled_from([usual, usual, usual, rare]).flatmap(lambda chosen: chosen)


def with_hazards(content):
    for mark, hazard in ((f'"{TOO_DEEP}"', "[" * 2000 + "]" * 2000), (f'"{TOO_LONG}"', "9" * 5000)):
        content = content.replace(mark.encode(), hazard.encode())
    return content.replace(NOT_TEXT.encode(), b"th\xe9\x81\x83")


def delimited(rows, separator, style, line_end):
    def cell(value):
        text = "" if value is None else str(value)
        needs_quotes = style == "all" or set(text) & set(f'{separator}"\r\n\t') or (separator == " " and not text)
        if style in ("raw", "declared raw"):
            return "".join(letter for letter in text if letter not in f"{separator}\r\n\t") or "?"
        if style == "escaped":
            return "".join(f"\\{letter}" if letter in f"{separator}\\\r\n" else letter for letter in text)
        if style == "backslash" and needs_quotes:
            return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return '"' + text.replace('"', '""') + '"' if needs_quotes else text

    return "".join(separator.join(map(cell, row)) + line_end for row in rows)


STYLES = {
    "minimal": {},
    "all": {},
    "declared": {"quote": '"'},
    "backslash": {"escape": "\\"},
    "raw": {},
    "declared raw": {"quote": ""},
    "escaped": {"quote": "", "escape": "\\"},
}


@mostly_compared
@settings(max_examples=200)
@given(
    scenario=scenarios(),
    own=own_cells(texts | st.just(NOT_TEXT)),
    separator=st.sampled_from([",", ";", "\t", "|", " ", "::"]),
    style=st.sampled_from(list(STYLES)),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    has_header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8", "utf-8-sig", "utf-16"]),
    wrap=st.sampled_from([bytes, bytes, gzip.compress]),
)
def test_delimited_text(compared, scenario, own, separator, style, line_end, has_header, encoding, wrap):
    names = [NAMES[place] for place in scenario.order]
    separator = "," if (separator, style) == (" ", "escaped") else separator
    keys = (
        STYLES[style] | ({} if has_header else {"header": names}) | ({"separator": "::"} if separator == "::" else {})
    )

    def read(rows):
        text = delimited([*([names] if has_header else []), *map(dict.values, rows)], separator, style, line_end)
        return of_file(scenario.study(**keys), wrap(with_hazards(text.encode(encoding, "replace"))))

    assert_apart(read(scenario.rows()), read(scenario.rows(own)), compared)


def dumps(value, **options):
    return json.dumps(value, ensure_ascii=False, **options)


JSON_LAYOUTS = {
    "lines": lambda rows: "".join(f"{dumps(row)}\n" for row in rows),
    "several on a line": lambda rows: (
        "".join(dumps(row) + ("\n" if n % 3 == 2 else "") for n, row in enumerate(rows)) + "\n"
    ),
    "arrays on lines": lambda rows: "".join(f"{dumps(part)}\n" for part in [rows[0], rows[1:20], rows[20:]]),
    "array": dumps,
    "pretty array": lambda rows: dumps(rows, indent=1),
    "pretty objects": lambda rows: "\n".join(dumps(row, indent=0) for row in rows),
}


json_scenarios = scenarios([1.125, 2, "3,5", None])


def of_json(scenario, layout, own):
    """Return what is read with the one user's plain cells, and with these."""
    study = scenario.study(max_rejected=1)  # some scenarios have many unusable values, and a refusal proves nothing
    contents = (JSON_LAYOUTS[layout](rows).encode(errors="replace") for rows in (scenario.rows(), scenario.rows(own)))
    return [of_file(study, with_hazards(content)) for content in contents]


@mostly_compared
@settings(max_examples=80)
@given(scenario=json_scenarios, layout=st.sampled_from(list(JSON_LAYOUTS)), choices=st.data())
def test_json(compared, scenario, layout, choices):
    """After a record that cannot be parsed, only a file of lines can go on."""
    own = choices.draw(own_cells(nested | hazards if "line" in layout else nested))
    assert_apart(*of_json(scenario, layout, own), compared)


@settings(max_examples=15)
@given(json_scenarios, st.sampled_from(["array", "pretty array", "pretty objects"]), own_cells(nested | hazards))
def test_json_that_cannot_be_parsed_is_refused_or_changes_no_other_user(scenario, layout, own):
    before, after = of_json(scenario, layout, own)
    assert after is None or after == before


ANY = ["null", "boolean", "long", "double", "string", "bytes"]
SCHEMA = {"type": "record", "name": "Row", "fields": [{"name": name, "type": ANY} for name in NAMES]}
SCHEMA["fields"].append({"name": "seen", "type": {"type": "long", "logicalType": "timestamp-millis"}, "default": 0})


def avro(rows, *, bare=False):
    """The one user was last seen in a year that Python cannot hold, if it has a note of None."""
    rows, buffer = [row | {"seen": 2**60 if row["note"] is None else 0} for row in rows], io.BytesIO()
    if bare:
        fastavro.schemaless_writer(buffer, {"type": "array", "items": SCHEMA}, rows)
    else:
        fastavro.writer(buffer, SCHEMA, rows, sync_interval=300)
    return buffer.getvalue().replace(NOT_TEXT.encode(), b"\xff" * len(NOT_TEXT))


def parquet(rows):
    """A column has one type, so a value can only be some other text."""
    buffer = io.BytesIO()
    cells = [{name: None if cell is None else str(cell) for name, cell in row.items()} for row in rows]
    pq.write_table(pa.Table.from_pylist(cells), buffer, row_group_size=7)
    return buffer.getvalue()


valid_avro_cells = own_cells(scalars | st.binary(max_size=16))
avro_cells = own_cells(scalars | st.binary(max_size=16) | st.just(NOT_TEXT))


@mostly_compared
@given(
    scenario=scenarios([1.125, 2, b"3"]),
    own=mostly(valid_avro_cells, avro_cells),
    write=st.sampled_from([avro, parquet]),
)
def test_avro_and_parquet(compared, scenario, own, write):
    before, after = (of_file(scenario.study(), write(rows)) for rows in (scenario.rows(), scenario.rows(own)))
    assert_apart(before, after, compared)


def of_messages(study, messages):
    """A batch ends where a fetch does, after so many bytes."""
    decoder, batches = Decoder(fastavro.parse_schema({"type": "array", "items": SCHEMA})), [[]]
    for message in messages:
        if sum(map(len, batches[-1])) > 1500:
            batches.append([])
        batches[-1].append(message)
    return outcome(
        study, lambda ingester, _: [ingester.take_chunk("topic", decoder.chunk(each, study)) for each in batches]
    )


@settings(max_examples=80)
@given(scenario=scenarios([1.125, 2, "3,5"]), size=st.sampled_from([1, 5]), choices=st.data())
def test_messages_are_never_refused(scenario, size, choices):
    encode, cells = choices.draw(
        st.sampled_from(
            [
                (lambda rows: with_hazards(dumps(rows if size > 1 else rows[0]).encode()), own_cells(nested | hazards)),
                (lambda rows: with_hazards(b"\0\0\0\0\1" + dumps(rows).encode()), own_cells(nested | hazards)),
                (avro, avro_cells),
                (lambda rows: avro(rows, bare=True), avro_cells),
            ]
        )
    )
    before, after = (
        of_messages(scenario.study(), [encode(rows[start : start + size]) for start in range(0, len(rows), size)])
        for rows in (scenario.rows(), scenario.rows(choices.draw(cells)))
    )
    assert after == before
    assert before[2] == {1: 20, 2: 20, 3: 2}


@settings(max_examples=80)
@given(
    scenario=scenarios([Decimal("1.125")], [datetime(2024, 1, 1)], [datetime(2024, 1, 1, tzinfo=UTC)]),
    own=own_cells(anything),
)
def test_rows_given_to_a_transform_are_never_refused(scenario, own):
    def read(rows):
        batch = BatchEvents(scenario.study())
        batch.start_bundle()
        tables = [
            *(output for row in rows for output in batch.process(row) or ()),
            *batch.finish_bundle(),
        ]
        outputs = (output for table in tables for output in summarize(table.value, Summarizer(scenario.study())))
        return sums_of_others(output for output in outputs if not isinstance(output, TaggedOutput))

    assert read(scenario.rows(own)) == read(scenario.rows())


@pytest.mark.parametrize("style", ["minimal", "all", "declared", "backslash", "escaped"])
@given(notes=st.lists(texts, min_size=3, max_size=3), separator=st.sampled_from([",", "\t", "::"]))
def test_what_a_careful_writer_wrote_is_read_back(style, notes, separator):
    """What is read is also right: the same as from JSON Lines."""
    rows = [NAMES[:3], *([f"u{n}", "2024-01-01", note] for n, note in enumerate(notes))]
    study = worlds.study(input=STYLES[style] | {"separator": separator}, statistic=worlds.frequency(None, longest=256))
    found = of_file(study, delimited(rows, separator, style, "\n").encode())
    if found is not None or STYLES[style].get("quote") is not None or not set("".join(notes)) & set("\r\n"):
        twin = of_file(study, "".join(dumps(dict(zip(rows[0], row, strict=True))) + "\n" for row in rows[1:]).encode())
        assert found == twin or "".join(notes).count("\0") > 4
