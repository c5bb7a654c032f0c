import errno
import itertools
import shutil
import time
from pathlib import Path

import pytest

from ldpstream.storage.files import LocalFiles
from support import worlds
from support.command import avro_rows, between, protocol_alone, published, snapshot, write_parquet, write_study

KEYS, SMALL = worlds.study_keys(4), worlds.small()
RUN = ("run", "study.toml", "--out", "out", "--keep-reports", "--shards", 1)


def first_run(ldpstream, key_file):
    write_study(KEYS)
    ldpstream(*RUN, write_parquet(between(SMALL.table(), 0, 2.5), "early"), "--key", key_file)
    return write_parquet(between(SMALL.table(), 2.5, 4), "late")


def test_a_disk_that_fills_at_any_write_loses_nothing(ldpstream, key_file, monkeypatch):
    late = first_run(ldpstream, key_file)
    shutil.copytree("out", "start")
    create = LocalFiles.create
    for failing in itertools.count():
        writes = itertools.count()

        def create_until_full(files, path, writes=writes, failing=failing):
            if next(writes) >= failing:
                Path(path).write_bytes(b"torn")
                raise OSError(errno.ENOSPC, "No space left on device")
            return create(files, path)

        shutil.rmtree("out")
        shutil.copytree("start", "out")
        with monkeypatch.context() as patch:
            patch.setattr(LocalFiles, "create", create_until_full)
            result = ldpstream(*RUN, late, status=None)
        if result.status == 0:
            break
        assert result.status == 1
        assert "No space left" in result.err
        public = snapshot("out/public")
        assert len(avro_rows("out/public/estimates.avro")) in (2, 4)
        ldpstream(*RUN, late)
        assert published() == protocol_alone(KEYS, SMALL)
        assert all(snapshot("out/public")[name] == content for name, content in public.items() if "reports" in name)
    assert failing >= 8


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("command", [("compile", "study.toml"), ("report", "out")])
def test_a_full_disk_is_named(ldpstream, key_file, command):
    first_run(ldpstream, key_file)
    Path("full.json").symlink_to("/dev/full")
    assert "Cannot write full.json: No space left" in ldpstream(*command, "--out", "full.json", status=None).err
    with pytest.raises(OSError, match=r"full\.json"), LocalFiles().create("full.json") as file:
        file.write(b"x")


def test_an_old_copy_of_private_is_refused(ldpstream, key_file):
    late = first_run(ldpstream, key_file)
    shutil.copytree("out/private", "backup")
    ldpstream(*RUN, late)
    shutil.rmtree("out/private")
    shutil.move("backup", "out/private")
    assert "old copy" in ldpstream(*RUN, late, status=2).err
    assert published() == protocol_alone(KEYS, SMALL)


def test_a_folder_that_a_cluster_job_is_using_is_refused(ldpstream, key_file):
    late = first_run(ldpstream, key_file)
    Path("out/private/pulse").write_text(str(time.time()))
    assert "A streaming job is using" in ldpstream(*RUN, late, status=2).err


def test_a_given_key_is_not_copied(ldpstream, key_file):
    late = first_run(ldpstream, key_file)
    assert not any(worlds.key() in content for content in snapshot("out").values())
    key_file.rename("moved.key")
    assert "Cannot read the key file" in ldpstream(*RUN, late, status=2).err
    ldpstream(*RUN, late, "--key", "moved.key")
