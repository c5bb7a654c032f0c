import uuid

import pytest

from ldpstream.protocol.errors import InputError
from ldpstream.storage.erasure.user_list import UserList
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.state.identity import Identity

ANN = "123e4567-e89b-12d3-a456-426614174000"


def read(tmp_path, content, is_canonical=True):
    (path := tmp_path / "users").write_bytes(content if isinstance(content, bytes) else content.encode())
    return UserList.read(LocalFiles(), str(path), Identity("device", is_canonical=is_canonical)).ids


@pytest.mark.parametrize(
    "content",
    [
        f"17\n{ANN}\nZoë, B",
        f"\ufeffDevice\r\n\r\n17.0\r\n {ANN.upper()} \r\nZoe\u0308, B\r\n17\r\n",
        f'user_id\r"17",\r{ANN},\r"Zoë, B",\r'.encode("utf-16"),
        f"Erasure requests\nasked;id;device\nMay;1;17\nMay;2;{ANN}\n;;\nJune;3;Zoë, B\n",
    ],
)
def test_a_list_is_read_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == ["17", ANN, "Zoë, B"]


def test_a_study_without_canonical_ids_tells_spellings_apart(tmp_path):
    assert read(tmp_path, f"{ANN}\n{ANN.upper()}\n", is_canonical=False) == [ANN, ANN.upper()]


@pytest.mark.parametrize(
    ("content", "cause"), [("device\n\n", "lists no users"), ("1.23E+11", "lost digits"), (b"Zo\xeb", "as UTF-8")]
)
def test_a_list_that_cannot_be_used_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_an_id_is_found_in_raw_text_in_any_spelling_and_not_within_another():
    users = UserList([ANN, "17", "Zoë", "a/b"], is_canonical=True)
    as_bytes = uuid.UUID(ANN).bytes.decode(errors="backslashreplace")
    for text in (f"H{ANN}", ANN.upper().replace("-", ""), f"\x02{as_bytes}"):
        assert users.mentioned_in(text) == {ANN}
    assert users.mentioned_in(r'{"user": "Zo\u00eb", "of": "a\/b", 17.0') == {"Zoë", "a/b", "17"}
    assert users.mentioned_in("170,317,Zoëy") == users.mentioned_in("17", short_numbers=False) == set()
