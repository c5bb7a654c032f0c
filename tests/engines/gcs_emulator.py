"""Runs gcp-storage-emulator on a port of loopback, and adds what it lacks: uploads honour ifGenerationMatch."""

import sys
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import parse_qs, urlsplit

from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.server import RequestHandler, create_server
from gcp_storage_emulator.storage import Storage

wanted, post, create = [], RequestHandler.do_POST, Storage.create_file


class Unmet(BaseException):
    pass


def conditional_post(handler):
    wanted[:] = parse_qs(urlsplit(handler.path).query).get("ifGenerationMatch", [])
    try:
        post(handler)
    except Unmet:
        handler.send_error(HTTPStatus.PRECONDITION_FAILED)
    finally:
        wanted.clear()


def conditional_create(storage, bucket, name, *rest):
    generation = 0
    with suppress(NotFound):
        generation = storage.get_file_obj(bucket, name)["generation"]
    if wanted and int(wanted[0]) != int(generation):
        raise Unmet
    return create(storage, bucket, name, *rest)


RequestHandler.do_POST, Storage.create_file = conditional_post, conditional_create
create_server("127.0.0.1", int(sys.argv[1]), in_memory=True, default_bucket="bucket").run()
