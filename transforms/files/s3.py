"""Amazon S3, and stores that honour its If-Match and If-None-Match."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from ldpstream.protocol.errors import needing_extra
from ldpstream.storage.files import Versioned
from ldpstream.transforms.files.object_store import ObjectStore, client_of, downloaded, seekable, split

with needing_extra("aws", "S3"):
    from apache_beam.io.aws.clients.s3.boto3_client import Client
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError
    from urllib3.exceptions import HTTPError

_ERRORS = {403: errno.EACCES, 404: errno.ENOENT, 409: errno.EAGAIN, 412: errno.EEXIST}
_ATTEMPTS = 5


class S3Files(ObjectStore):
    """Paths that begin with s3://. An object's version is its ETag."""

    def open(self, path: str) -> IO[bytes]:
        with _reaching(path) as client:
            head = client.head_object(**_at(path))

        def fetch(first: int, last: int) -> bytes:
            with _reaching(path) as client:
                answer = client.get_object(**_at(path), Range=f"bytes={first}-{last}", IfMatch=head["ETag"])
                return bytes(answer["Body"].read())

        return seekable(head["ContentLength"], fetch)

    def read(self, path: str) -> Versioned | None:
        def fetch() -> Versioned:
            with _reaching(path) as client:
                answer = client.get_object(**_at(path))
                return Versioned(answer["Body"].read(), answer["ETag"])

        with suppress(FileNotFoundError):
            return downloaded(fetch)
        return None

    def exists(self, path: str) -> bool:
        with suppress(FileNotFoundError), _reaching(path) as client:
            return not path.endswith("/") and bool(split(path)[1] and client.head_object(**_at(path)))
        return False

    def listing(self, folder: str) -> dict[str, tuple[int, float]]:
        bucket, prefix = split(f"{folder}/")
        with _reaching(folder) as client:
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
            found = [each for page in pages for each in page.get("Contents", ())]
        return {f"s3://{bucket}/{each['Key']}": (each["Size"], each["LastModified"].timestamp()) for each in found}

    def _upload(self, path: str, file: IO[bytes], size: int) -> None:
        with _reaching(path) as client:
            client.upload_fileobj(file, *split(path))

    def _put_if(self, path: str, version: str | None, content: bytes) -> str | None:
        condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
        for attempt in range(_ATTEMPTS):
            try:
                with _reaching(path) as client:
                    return str(client.put_object(**_at(path), Body=content, **condition)["ETag"])
            except FileExistsError:
                break
            except BlockingIOError:  # another write to this name was under way
                time.sleep(0.1 * 2**attempt)
        return None

    def _copy(self, source: str, target: str) -> None:
        with _reaching(source) as client:
            client.copy(_at(source), *split(target))

    def _delete(self, path: str) -> None:
        with _reaching(path) as client:
            client.delete_object(**_at(path))


def _at(path: str) -> dict[str, str]:
    return dict(zip(("Bucket", "Key"), split(path), strict=True))


@contextmanager
def _reaching(path: str) -> Iterator[Any]:
    """Yield the client, and turn its failures into OSErrors about a path."""
    try:
        yield client_of(Client)
    except ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        raise OSError(_ERRORS.get(status, errno.EIO), f"Cannot use {path}: {error}") from None
    except (BotoCoreError, Boto3Error, HTTPError) as error:
        raise OSError(errno.EIO, f"Cannot use {path}: {error}") from None
