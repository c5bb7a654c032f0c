"""The archive gives the public files that encoding every row would, whichever release wrote it."""

from dataclasses import replace

import pytest

from ldpstream.protocol.results import Change
from ldpstream.schemas.public_tables import public_tables
from ldpstream.schemas.records import from_record
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.state.archive import Archive
from ldpstream.storage.tables.store import Store
from support import report_folders, worlds

STUDY = worlds.study(600)
ROWS = [from_record(each | {"metric": ""}, STUDY.epochs) for each in report_folders.rows([0.2] * 600)]


@pytest.fixture
def store(tmp_path):
    return Store(LocalFiles(), str(tmp_path), STUDY.fingerprint)


def test_a_change_that_the_avro_has_no_field_for_is_kept(store):
    rows = [replace(row, change=Change("=a,\n'b", 0.1, 0.25)) if row.epoch == 5 else row for row in ROWS]
    archive, later = Archive().absorbing(rows, STUDY, store)
    assert archive.through > 5
    assert archive.rows_after(3, STUDY.epochs, store) + later == rows[3:]
    assert archive.public_files(later, STUDY, store) == public_tables(STUDY, rows)


def test_one_that_lacks_a_file_is_replaced_when_it_grows(store):
    archive, later = Archive().absorbing(ROWS[:300], STUDY, store)
    (table,) = store.read(archive.file)
    old = replace(archive, file=store.write("archive", [table.drop_columns("changes.csv")]))
    new, later = old.absorbing(later + ROWS[300:], STUDY, store)
    assert "changes.csv" in next(store.read(new.file)).column_names
    assert new.public_files(later, STUDY, store) == public_tables(STUDY, ROWS)
