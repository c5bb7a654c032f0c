"""Named ways in which one user's cell once changed what became of others, each with its right result."""

import io
import json
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest

from ldpstream.protocol import InputError, items
from ldpstream.readers.messages import Decoder
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.storage.tables.shards import Shard
from support import worlds
from support.command import closed_epochs, write_parquet, write_study
from support.reading import read

DAY = "2024-01-01"


def read_text(tmp_path, text, **keys):
    (tmp_path / "events").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(worlds.study(input=keys, statistic={"kind": "mean", "range": [0, 10]}), tmp_path / "events")


def tenths(**users):
    return {(user, 1): (1, round(value / 10, 5)) for user, value in users.items()}


@pytest.mark.parametrize("other", [2, 2.5, "2,5", True, [1], 10**400])
def test_a_json_number_has_a_decimal_point_whatever_its_neighbour_is(tmp_path, other):
    lines = (json.dumps({"user": user, "time": DAY, "value": value}) for user, value in (("a", 1.125), ("b", other)))
    assert read_text(tmp_path, "\n".join(lines), decimal=",")[0]["a", 1] == (1, 0.1125)


def test_each_cell_is_utf8_or_the_code_page_by_itself(ldpstream, tmp_path):
    content = f"user,time,value,note\nJosé,{DAY},1,".encode() + f"thé\nZoë,{DAY},2,\n".encode("cp1252")
    assert read_text(tmp_path, content, encoding="cp1252") == (tenths(José=1, Zoë=2), 0)
    study = write_study(worlds.study_keys(input={"encoding": "cp1252"}))
    assert "input.force_encoding" in ldpstream("check", study, "events").err


def test_a_code_page_can_be_forced_on_text_that_happens_to_be_valid_utf8(tmp_path):
    content = f"user,time,value\nЕё,{DAY},1\n".encode("cp1251")
    assert read_text(tmp_path, content, encoding="cp1251", force_encoding=True) == (tenths(Её=1), 0)


@pytest.mark.parametrize("separator", ["\t", ",", "::"])
@pytest.mark.parametrize("last", ["plain", 'inch"', 'a "b" c'])
def test_a_stray_quote_swallows_no_rows(tmp_path, separator, last):
    rows = [("user", "time", "value", "note"), ("a", DAY, "1", '"red'), ("b", DAY, "2", "x"), ("c", DAY, "3", last)]
    text = "".join(separator.join(row) + "\n" for row in rows)
    with pytest.raises(InputError, match=r'input\.quote = ""'):
        read_text(tmp_path, text, separator=separator)
    assert read_text(tmp_path, text, separator=separator, quote="") == (tenths(a=1, b=2, c=3), 0)


def test_a_declared_quote_may_hold_what_looks_like_rows(tmp_path):
    text = f'user,time,value,note\na,{DAY},1,"see\nb,{DAY},2,x"\n'
    assert (
        read_text(tmp_path, text, quote='"')
        == read_text(tmp_path, text.replace('"', "'"), quote="'")
        == (tenths(a=1), 0)
    )


def test_quotes_after_a_backslash(tmp_path):
    text = f'user,props,time,value\na,"{{\\"x\\":1,\\"y\\":\\"\\\\\\"}}",{DAY},1\nb,C:\\,{DAY},2\n'
    assert read_text(tmp_path, text, escape="\\") == (tenths(a=1, b=2), 0)


def test_no_row_passes_for_a_header_or_chooses_the_separator(tmp_path):
    header = ["user", "time", "value", "note"]
    text = f"a;{DAY};1;x|value|time|user\nb;{DAY};2;x\nc;{DAY};3;,1,,\n"
    assert read_text(tmp_path, text, header=header) == (tenths(a=1, b=2, c=3), 0)
    with pytest.raises(InputError, match=r"input\.separator"):
        read_text(tmp_path, f"c;{DAY};3;,1,,\n", header=header)


RECORDS = [json.dumps({"user": user, "time": DAY, "value": 1}) for user in "abcd"]


@pytest.mark.parametrize(
    ("line", "users", "rejected"),
    [
        ("".join(RECORDS), "abcd", 0),
        (f"[{', '.join(RECORDS)}]", "abcd", 0),
        (f"[{', '.join(RECORDS)}]"[:-9], "abc", 1),
        ("".join(RECORDS).replace('"b"', '"b"b"'), "acd", 1),
        ("".join(RECORDS).replace("1}", "?}"), "", 4),
        (f'{{"batch": [{", ".join(RECORDS)}]}}', "", 4),
    ],
)
def test_a_line_or_a_message_counts_as_the_records_that_it_holds(tmp_path, line, users, rejected):
    first = RECORDS[0].replace('"a"', '"z"')
    assert read_text(tmp_path, f"{first}\n{line}\n") == (tenths(**dict.fromkeys(f"z{users}", 1)), rejected)
    chunk = Decoder("null").chunk([line.encode()], worlds.study(input={}))
    assert (len(chunk.table), sum(each.records for each in chunk.malformed)) == (len(users), rejected)


@pytest.mark.parametrize("joint", ["", " ", ","])
def test_rows_that_ran_together_are_rejected_as_that_many(ldpstream, joint):
    rows = [f"u{n},{DAY},1" for n in range(70)]
    Path("e.csv").write_text("\n".join(["user,time,value", *rows[:20], joint.join(rows[20:]), ""]))
    error = ldpstream("check", write_study(worlds.study_keys(input={})), "e.csv", status=2).err
    assert "50 unusable rows in 70" in error


@pytest.mark.parametrize("weight", [1, 10**6])
def test_a_weight_does_not_close_the_last_epoch(ldpstream, weight):
    rows = {
        "user": list(range(50)) * 2,
        "round": [1] * 50 + [6] * 50,
        "value": [1] * 100,
        "weight": [1] * 99 + [weight],
    }
    study = write_study(worlds.study_keys(epochs={"rounds": 5, "count": 2}))
    ldpstream("run", study, write_parquet(pa.table(rows), "e"), "--out", "out")
    assert closed_epochs() == 1


def test_a_user_keeps_its_own_spelling_of_a_key_that_two_strings_share(monkeypatch):
    monkeypatch.setattr(items, "hash_key", lambda spelling: 7)
    study = worlds.study(input={}, statistic=worlds.frequency(None))
    rows = pa.table({"user": list("abccd"), "time": [DAY] * 5, "value": ["evil", "good", "z", "y", "good"]})
    for table in (rows, rows[::-1]):
        shard = Shard.of([Summarizer(study).summarize(table).table], study.plan())
        spellings = zip(
            shard.ids.to_pylist(), shard.population.history.activity.histograms.items.spellings, strict=True
        )
        assert dict(spellings) == {"a": b"evil", "b": b"good", "c": b"y", "d": b"good"}


@pytest.mark.parametrize("keys", [{}, {"fill": 0}])
@pytest.mark.parametrize("opening", [f'one,{DAY},"red', 'one,"red'])
def test_a_short_row_with_a_stray_quote_swallows_none_either(tmp_path, keys, opening):
    with pytest.raises(InputError, match=r"input\.quote"):
        read_text(tmp_path, f'user,time,value,note\n{opening}\nb,{DAY},2,x\none,{DAY},55",x\n', **keys)


def test_plain_quote_marks_in_two_cells_of_a_row_do_not_lose_it(tmp_path):
    assert read_text(tmp_path, f'user,a,b,time,value\nc,"x,y",{DAY},3\n') == (tenths(c=3), 0)


@pytest.mark.parametrize("start", ["", "Export 2024\nvalue\ttime\tuser\n"])
def test_tabs_with_a_header_in_the_study(tmp_path, start):
    row = f"1\t{DAY}\ta\n" if start else f"a\t{DAY}\t1\n"
    assert read_text(tmp_path, start + row, header=["user", "time", "value"]) == (tenths(a=1), 0)


def test_many_comments_or_spaces_take_no_time(tmp_path):
    assert read_text(tmp_path, "# note\r\n" * 60 + f"user,time,value\r\na,{DAY},1\r\n") == (tenths(a=1), 0)
    with pytest.raises(InputError, match="left open"):
        read_text(tmp_path, f'user time value\na {DAY}{" " * 20_000}"1\n' + f"b {DAY} 1\n" * 20_000)


def test_a_script_whose_words_may_pass_for_utf8_is_not_guessed_at(ldpstream):
    Path("e.csv").write_bytes(f"user,time,value\n谢伟,{DAY},1\n张三,{DAY},1\n".encode("gbk"))
    words = ("check", write_study(worlds.study_keys(input={"encoding": "gbk"})), "e.csv")
    assert "input.force_encoding = true" in ldpstream(*words, status=2).err
    write_study(worlds.study_keys(input={"encoding": "gbk", "force_encoding": True}))
    assert "force_encoding" not in ldpstream(*words).err


@pytest.mark.parametrize("first", ["null", "{}"])
def test_an_unparsable_value_beside_an_odd_element_loses_no_record(first):
    message = f"[{first}, {', '.join(RECORDS)}]".replace("1}]", "9" * 5000 + "}]").encode()
    assert Decoder("null").chunk([message], worlds.study(input={})).table["user"].drop_null().to_pylist() == list(
        "abcd"
    )


def test_an_avro_cell_out_of_range_leaves_the_others_their_types():
    kinds = {"user": "string", "time": {"type": "int", "logicalType": "date"}, "value": "int"}
    kinds["seen"] = {"type": "long", "logicalType": "timestamp-millis"}
    schema = fastavro.parse_schema(
        {"type": "record", "name": "E", "fields": [{"name": n, "type": t} for n, t in kinds.items()]}
    )
    fastavro.schemaless_writer(message := io.BytesIO(), schema, {"user": "a", "time": 19723, "value": 1, "seen": 2**62})
    study = worlds.study(input={})
    assert Summarizer(study).summarize(Decoder(schema).chunk([message.getvalue()], study).table).usable_rows == {1: 1}
