"""Output folders in emulators of S3 and Cloud Storage. Run with `make test-buckets`."""

import itertools
import json
import secrets
import time
from http.client import HTTPResponse
from pathlib import Path

import boto3
import fastavro
import pytest
from apache_beam.internal.gcp import auth
from google.api_core.exceptions import NotFound
from google.cloud.storage import Blob

from ldpstream.pipelines import batch
from ldpstream.storage.folder import Folder
from ldpstream.transforms.files.beam_files import durable_files
from support import worlds
from support.command import published, write_study
from support.engines import JARS, free_port, serving
from support.exports import day, export, keys, study

TOOLS = JARS / "emulators/bin"


@pytest.fixture(scope="module", params=["s3", "gs"])
def bucket(request, tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("emulator") / "log"
    command = {
        "s3": [TOOLS / "python", "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)],
        "gs": [TOOLS / "python", Path(__file__).with_name("gcs_emulator.py"), str(port)],
    }[request.param]
    with serving(command, log, port), pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ENDPOINT_URL", "STORAGE_EMULATOR_HOST"):
            patch.setenv(name, f"http://127.0.0.1:{port}")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "test")
        patch.setattr(auth, "get_service_credentials", lambda options: None)
        if request.param == "s3":
            boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="bucket")
        yield f"{request.param}://bucket"


@pytest.fixture
def root(bucket, ldpstream):
    study(4)
    return f"{bucket}/{secrets.token_hex(4)}"


def put(path, content=b""):
    with durable_files(path).create(path) as file:
        file.write(content)


def get(path):
    return durable_files(path).read(path).content


def clean(ldpstream, key_file, *paths):
    ldpstream("run", "study.toml", *paths, "--out", "clean", "--key", key_file)
    return published("clean")


def test_a_write_is_conditional_and_a_repeated_one_succeeds(root):
    files, path = durable_files(root), f"{root}/file"
    first = files.swap(path, None, b"1", "")
    assert files.swap(path, None, b"2", "") is None
    second = files.swap(path, first, b"3", "")
    assert files.swap(path, first, b"4", "") is None
    assert files.swap(path, first, b"3", "") == second == files.read(path).version
    assert get(path) == b"3"


def test_empty_files_are_written_and_missing_ones_are_os_errors(root):
    files = durable_files(root)
    put(f"{root}/empty")
    files.write(f"{root}/problems", b"", "")
    assert get(f"{root}/problems") == files.open(f"{root}/empty").read() == b""
    assert files.read(f"{root}/absent") is None
    with pytest.raises(FileNotFoundError):
        files.open(f"{root}/absent")


@pytest.mark.parametrize("moment", ["after opening", "after reading", "before committing"])
@pytest.mark.parametrize("is_new", [True, False])
def test_of_two_overlapping_runs_one_is_refused_and_nothing_is_harmed(ldpstream, root, monkeypatch, moment, is_new):
    run = ("run", "study.toml", "--out", f"{root}/out", "--shards", 1)
    first, second = export("first", day(1) + day(2)), export("second", day(3))
    ldpstream(*run, first) if not is_new else None
    owner, name = {
        "after opening": (batch, "ingest"),
        "after reading": (batch, "take_in"),
        "before committing": (Folder, "commit"),
    }[moment]
    plain, key = getattr(owner, name), []

    def overtaken(*arguments, **keywords):
        monkeypatch.setattr(owner, name, plain)
        key.append(get(f"{root}/out/private/key"))
        ldpstream(*run, first, second)
        return plain(*arguments, **keywords)

    monkeypatch.setattr(owner, name, overtaken)
    assert "run it again" in ldpstream(*run, first, second, status=2).err
    ldpstream(*run, first, second, export("third", day(4)))
    assert [get(f"{root}/out/private/key")] == key
    assert json.loads(ldpstream("status", f"{root}/out", "--json").out)["turnout"] == dict.fromkeys("1234", 300)


def test_a_run_that_ends_leaves_the_files_of_one_that_goes_on(ldpstream, key_file, root, monkeypatch):
    run = ("run", "study.toml", "--out", f"{root}/out", "--key", key_file)
    paths = [export("first", day(1) + day(2)), export("second", day(3)), export("third", day(4))]
    ldpstream(*run, paths[0])
    commit = Folder.commit

    def after_a_failed_run(folder, state, closed):
        ldpstream(*run, export("copy", day(2)[::-1]), status=2)
        return commit(folder, state, closed)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "commit", after_a_failed_run)
        ldpstream(*run, paths[1])
    ldpstream(*run, paths[2])
    assert get(f"{root}/out/public/estimates.avro") == clean(ldpstream, key_file, *paths)


def test_folder_markers_harm_nothing_in_run_or_stream(ldpstream, key_file, root):
    for marker in ("in/", "in/a/", "out/", "out/public/", "out/private/", "out/private/work/"):
        put(f"{root}/{marker}")
    paths = [export("first", day(1) + day(2)), export("second", day(3) + day(4))]
    put(f"{root}/in/a/1.csv", Path(paths[0]).read_bytes())
    put(f"{root}/in/_temporary/1.csv", Path(export("attempt", day(1, value=0))).read_bytes())
    ldpstream("run", "study.toml", f"{root}/in/**/*.csv", "--out", f"{root}/out", "--key", key_file)
    put(f"{root}/in/2.csv", Path(paths[1]).read_bytes())
    ldpstream("stream", "study.toml", "--source", f"{root}/in", "--out", f"{root}/out", "--idle", "0s")
    assert get(f"{root}/out/public/estimates.avro") == clean(ldpstream, key_file, *paths)


def test_check_report_query_and_audit(ldpstream, root):
    write_study(keys(4) | {"statistic": worlds.frequency(["a", "b"])})
    put(f"{root}/in/1.csv", Path(export("first", day(1, "a") + day(2, "b"))).read_bytes())
    assert "Rows within the study: 600" in ldpstream("check", "study.toml", f"{root}/in").out
    ldpstream("run", "study.toml", f"{root}/in", "--out", f"{root}/out", "--keep-reports")
    assert json.loads(ldpstream("query", f"{root}/out", "a", "--json").out)[0]["high"] > 0.5
    assert json.loads(ldpstream("audit", "study.toml", "--out", f"{root}/out", "--json").out)["closed_epochs"] == 1
    ldpstream("report", f"{root}/out")
    ldpstream("report", f"{root}/out/public", "--out", "here.html")
    assert get(f"{root}/out/public/report.html") == Path("here.html").read_bytes()
    assert "has no public/" in ldpstream("report", f"{root}/absent", status=2).err


def test_forget_rekey_and_the_expiry_of_rejected_rows(ldpstream, root, key_file):
    out, unusable = f"{root}/out", [("u7", "never", 1, ""), ("u8", "never", 1, "")]
    files = durable_files(out)
    ldpstream("run", "study.toml", export("first", day(1) + day(2) + unusable), "--out", out)
    put(f"{root}/erase.txt", b"u7\n")
    assert "Rejected rows: 1." in ldpstream("forget", out, "--users", f"{root}/erase.txt").out
    (rejected,) = files.below(f"{out}/private/rejected")
    assert json.loads(get(rejected))["row"]["user"] == "u8"
    ldpstream("rekey", out, "--secret", key_file)
    assert not files.exists(f"{out}/private/key")
    ldpstream("run", "study.toml", export("second", day(3)), "--out", out)
    assert [row["active"] for row in fastavro.reader(files.open(f"{out}/public/estimates.avro"))] == [300, 299]
    assert files.exists(rejected)
    ldpstream("run", study(4, keep_rejected="0s"), "second", "--out", out)
    assert not files.exists(rejected)


def test_a_file_that_is_replaced_while_it_is_read(root, monkeypatch):
    files, path = durable_files(root), f"{root}/state.json"
    put(path, b"old")
    download = Blob.download_as_bytes

    def replaced_first(blob, **given):
        monkeypatch.setattr(Blob, "download_as_bytes", download)
        put(path, b"new")
        raise NotFound("The service answers so for a generation that has been replaced.")

    monkeypatch.setattr(Blob, "download_as_bytes", replaced_first)
    found = files.read(path)
    assert found == files.read(path)
    assert found.content == (b"new" if root.startswith("gs") else b"old")


def test_writes_to_one_name_in_cloud_storage_are_a_second_apart(root, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    for name in ("a", "b", "a"):
        put(f"{root}/{name}")
    assert len([wait for wait in waits if wait > 0]) == root.startswith("gs")


def test_a_body_that_is_cut_off_is_fetched_again_and_never_taken_for_damage(ldpstream, root, key_file, monkeypatch):
    put(f"{root}/in/first.csv", Path(export("first", day(1) + day(2))).read_bytes())
    command, read = ("run", "study.toml", f"{root}/in/first.csv", "--out", "out", "--key", key_file), HTTPResponse.read

    def cut_off(response, *most):
        if response.status == 206 and next(cuts, False):
            response.close()
        return read(response, *most)

    monkeypatch.setattr(HTTPResponse, "read", cut_off)
    if root.startswith("s3"):  # Google's client goes on by itself for minutes
        cuts = itertools.repeat(True)
        said = ldpstream(*command, status=1).err
        assert ("Run this again" in said, "Repair" in said) == (True, False)
    cuts = iter([True, True])
    ldpstream(*command)
    assert not list(cuts)
    assert published() == clean(ldpstream, key_file, "first")
