import os
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from botocore.exceptions import ClientError, CredentialRetrievalError, NoCredentialsError
from hypothesis import given
from hypothesis import strategies as st

from sarforge import storage
from sarforge.errors import NotFoundError, StorageError

ODD_NAMES = ["a[1].tif", "a1.tif", "*.tif", "two words", "Zürich é", "50%25 +#&=?x", "a@b:c", "~x"]


@pytest.fixture(autouse=True)
def first_contact(monkeypatch):
    monkeypatch.setattr(storage, "_store_has_answered", False)
    monkeypatch.setattr(storage, "_FIRST_CONTACT_PATIENCE_S", 0.2)


@pytest.fixture
def closed_endpoint(monkeypatch):
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{holder.getsockname()[1]}")
        yield


def test_what_is_written_is_listed_read_and_removed(store):
    files = {"a": b"one", "empty": b"", "sub/b": b"three", "sub/deep/c": b"4", "sub2/d": b"55"}
    for name, content in files.items():
        storage.write_bytes(f"{store}/{name}", b"earlier content")
        storage.write_bytes(f"{store}/{name}", content)
    assert {name: storage.read_bytes(f"{store}/{name}") for name in files} == files
    assert storage.list_files(store) == {name: len(content) for name, content in files.items()}
    assert storage.list_files(f"{store}/sub/") == {"b": 5, "deep/c": 1}
    assert storage.list_names(store) == ["a", "empty", "sub", "sub2"]
    assert storage.size(f"{store}/a") == 3
    assert storage.is_folder(f"{store}/sub") and not storage.is_folder(f"{store}/a")
    assert storage.exists(f"{store}/empty") and not storage.exists(f"{store}/su")
    for name in ("sub", "a", "never there"):
        storage.remove(f"{store}/{name}")
    assert list(storage.list_files(store)) == ["empty", "sub2/d"]


def test_a_missing_file_is_named_and_a_missing_folder_is_empty(store):
    for read in (storage.read_bytes, storage.size, storage.open_file):
        with pytest.raises(NotFoundError, match="store/nothing: no such file"):
            read(f"{store}/nothing")
    assert storage.list_names(store) == [] and storage.list_files(store) == {}
    storage.check_reachable(store)


def test_names_are_text_and_never_patterns(store):
    for name in ODD_NAMES:
        storage.write_bytes(f"{store}/{name}/{name}", name.encode())
    assert storage.list_names(store) == sorted(ODD_NAMES)
    for done, name in enumerate(ODD_NAMES):
        assert len(storage.list_files(store)) == len(ODD_NAMES) - done
        assert storage.list_files(f"{store}/{name}") == {name: len(name.encode())}
        assert storage.read_bytes(f"{store}/{name}/{name}") == name.encode()
        with storage.open_file(f"{store}/{name}/{name}") as file:
            assert file.read() == name.encode()
        storage.remove(f"{store}/{name}")


def test_a_multipart_object_comes_back_whole_and_by_range(s3, s3_client):
    content = random.Random(0).randbytes(2**20 + 1) * 101
    storage.write_bytes(f"{s3}/large", content)
    assert "-" in s3_client.head_object(Bucket=s3[5:], Key="large")["ETag"]  # marks a multipart
    assert storage.read_bytes(f"{s3}/large") == content
    with storage.open_file(f"{s3}/large") as file:
        file.seek(50 * 2**20 - 3)
        assert file.read(7) == content[50 * 2**20 - 3 :][:7]
    assert not storage.create(f"{s3}/large", content[1:])
    assert storage.size(f"{s3}/large") == len(content)
    storage.remove(f"{s3}/large")


def test_of_writers_who_create_at_once_exactly_one_wins(store):
    barrier = threading.Barrier(8)

    def create(uri, writer):
        barrier.wait()
        return storage.create(uri, bytes([writer]))

    with ThreadPoolExecutor(8) as pool:
        for uri in (f"{store}/{race}" for race in range(10)):
            won = list(pool.map(create, [uri] * 8, range(8)))
            assert won.count(True) == 1
            assert storage.read_bytes(uri) == bytes([won.index(True)])
    assert len(storage.list_files(store)) == 10


def test_a_listing_goes_past_one_page(s3, s3_client):
    names = [f"{index:04}" for index in range(1001)]
    for name in names:
        s3_client.put_object(Bucket=s3[5:], Key=f"data/{name}", Body=b"")
    assert list(storage.list_files(f"{s3}/data")) == names


def test_creating_the_same_content_again_succeeds(store):
    assert storage.create(f"{store}/a", b"x") and storage.create(f"{store}/a", b"x")


def test_folder_markers_of_s3_consoles_are_not_files(s3, s3_client):
    for key in ("data/", "data/sub/", "data/sub/a"):
        s3_client.put_object(Bucket=s3[5:], Key=key, Body=b"")
    assert storage.list_files(f"{s3}/data") == {"sub/a": 0}
    assert storage.list_files(s3) == {"data/sub/a": 0}
    assert storage.list_names(f"{s3}/data") == ["sub"]
    storage.remove(f"{s3}/data")
    assert storage.list_names(s3) == []


REQUESTS = {
    "check_reachable": storage.check_reachable,
    "exists": storage.exists,
    "size": storage.size,
    "read_bytes": storage.read_bytes,
    "open_file": storage.open_file,
    "list_names": storage.list_names,
    "list_files": storage.list_files,
    "write_bytes": lambda uri: storage.write_bytes(uri, b"x"),
    "create": lambda uri: storage.create(uri, b"x"),
}
every_request = pytest.mark.parametrize("ask", REQUESTS.values(), ids=REQUESTS)


@every_request
@pytest.mark.parametrize("uri", ["s3://absent/key", "s3://absent/a/b"])
def test_a_missing_bucket_is_never_taken_for_a_missing_file(s3_server, ask, uri):
    with pytest.raises(StorageError, match=f"{uri}: the bucket does not exist"):
        ask(uri)


def test_a_missing_bucket_is_named_without_a_key(s3_server):
    for ask in (storage.exists, storage.list_names, storage.list_files, storage.check_reachable):
        with pytest.raises(StorageError, match="the bucket does not exist"):
            ask("s3://absent")


@every_request
def test_wrong_credentials_are_reported_and_not_shown(s3, monkeypatch, ask):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-secret")
    with pytest.raises(StorageError, match=r"access denied.*Check your credentials") as caught:
        ask(f"{s3}/key")
    assert "not-the-secret" not in str(caught.value)


@pytest.mark.parametrize("is_asked_for", [False, True])
def test_a_public_bucket_is_read_without_credentials(s3, s3_client, monkeypatch, is_asked_for):
    bucket = s3.removeprefix("s3://")
    s3_client.put_bucket_acl(Bucket=bucket, ACL="public-read")
    s3_client.put_object(Bucket=bucket, Key="a/b", Body=b"content", ACL="public-read")
    if is_asked_for:
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "for-another-store")
    else:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert storage.list_files(s3) == {"a/b": 7} and storage.read_bytes(f"{s3}/a/b") == b"content"


def test_credentials_set_after_a_failure_are_used(s3, monkeypatch):
    with monkeypatch.context() as bare:
        bare.delenv("AWS_ACCESS_KEY_ID")
        bare.delenv("AWS_SECRET_ACCESS_KEY")
        for ask in REQUESTS.values():
            with pytest.raises(StorageError, match="no usable S3 credentials"):
                ask(f"{s3}/key")
    assert storage.list_names(s3) == []


@pytest.mark.parametrize("scheme", ["s3", "s3a"])
def test_the_metadata_address_is_off_unless_asked_for(monkeypatch, scheme):
    monkeypatch.delenv("AWS_EC2_METADATA_DISABLED")
    assert storage.filesystem(f"{scheme}://bucket/key/")[1] == "bucket/key"
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"


@every_request
def test_an_endpoint_that_is_down_is_reported(closed_endpoint, ask):
    with pytest.raises(StorageError, match=r"s3://bucket/key: the store kept failing.*ENDPOINT"):
        ask("s3://bucket/key")


def test_a_request_the_store_refuses_is_not_retried(s3):
    with pytest.raises(StorageError, match="refused the request"):
        storage.write_bytes(f"{s3}/{'k' * 1100}", b"x")


def test_a_store_that_has_answered_gets_the_full_patience(monkeypatch):
    def fails(times):
        outcomes = iter([ConnectionError("away")] * times)

        def request():
            if error := next(outcomes, None):
                raise error
            return "answer"

        return request

    with pytest.raises(StorageError, match=r"kept failing.*away"):
        storage.attempt("s3://bucket/key", fails(3))
    assert storage.attempt("s3://bucket/key", fails(0)) == "answer"
    assert storage.attempt("s3://bucket/key", fails(3)) == "answer"
    monkeypatch.setenv(storage.PATIENCE_VARIABLE, "0")
    with pytest.raises(StorageError, match="kept failing"):
        storage.attempt("s3://bucket/key", fails(1))
    monkeypatch.setenv(storage.PATIENCE_VARIABLE, "2 min")
    with pytest.raises(StorageError, match=f"{storage.PATIENCE_VARIABLE}.*seconds"):
        storage.attempt("s3://bucket/key", fails(0))


def test_an_object_deleted_while_open_is_named(s3):
    storage.write_bytes(f"{s3}/a", b"content")
    with storage.open_file(f"{s3}/a") as file:
        storage.remove(f"{s3}/a")
        with pytest.raises(NotFoundError, match="/a: no such file"):
            file.read()


def test_a_presigned_link_reads_one_object_without_credentials(s3, monkeypatch):
    storage.write_bytes(f"{s3}/Zürich [1]+:(a)", b"content")
    link = storage.presign(f"{s3}/Zürich [1]+:(a)", 60)
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert storage.read_bytes(link) == b"content"
    with pytest.raises(StorageError, match="access denied") as caught:
        storage.read_bytes(link.replace("Expires=60", "Expires=61"))
    assert "X-Amz" not in str(caught.value)


@pytest.mark.parametrize(
    ("uri", "message"),
    [
        ("s3://", "names no bucket"),
        ("s3://two words/key", "not a usable location"),
        ("s3://key:se/cret@bucket/a", "s3://bucket/a: credentials do not belong"),
        ("nosuchscheme://a/b", "nosuchscheme"),
        (Path("s3://bucket/key"), "s3://bucket/key"),
    ],
)
def test_a_malformed_uri_is_refused(closed_endpoint, tmp_path, monkeypatch, uri, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StorageError, match=message):
        storage.write_bytes(uri, b"x")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("ftp://user:p@ss@host/a@b", "ftp://host/a@b"),
        ("https://token@host/a", "https://host/a"),
        ("HTTPS://host/a?X-Amz-Signature=abc", "HTTPS://host/a"),
        ("abfs://container/a?sv=1&sig=abc", "abfs://container/a"),
        ("http://host:9000/models/safe@2", "http://host:9000/models/safe@2"),
        ("s3://bucket/12:00@site?.tif", "s3://bucket/12:00@site?.tif"),
        ("runs/a:b@c?d", "runs/a:b@c?d"),
    ],
)
def test_redact_removes_secrets_and_nothing_else(uri, shown):
    assert storage.redact(uri) == shown


@given(st.text("abXY+/=:?#%", min_size=1))
def test_redact_removes_any_password(password):
    assert storage.redact(f"https://user:{password}@host/a") == "https://host/a"


def test_a_failed_local_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    storage.write_bytes(tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"No space left.*Free some space"):
        storage.write_bytes(tmp_path / "a", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old"}


def test_a_write_in_progress_is_not_listed(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(
        os,
        "fsync",
        lambda _: seen.extend([storage.list_names(tmp_path), storage.list_files(tmp_path)]),
    )
    storage.write_bytes(tmp_path / "a", b"x")
    assert seen == [[], {}]


def test_a_file_in_place_of_a_folder_is_named(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(StorageError, match="a: is a file, where a folder is needed"):
        storage.write_bytes(tmp_path / "a" / "b", b"x")


def test_links_are_followed_by_listings_and_not_by_remove(tmp_path):
    storage.write_bytes(tmp_path / "archive" / "a", b"x")
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "link").symlink_to(tmp_path / "archive")
    (tmp_path / "data" / "loop").symlink_to(tmp_path / "data")
    assert storage.list_files(tmp_path / "data") == {"link/a": 1}
    storage.remove(tmp_path / "data" / "link")
    assert storage.list_names(tmp_path / "data") == ["loop"]
    assert (tmp_path / "archive" / "a").exists()


def test_relative_paths_stay_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert storage.absolute(storage.join("", "a")) == str(tmp_path / "a")
    assert storage.absolute("~$lock.xlsx") == str(tmp_path / "~$lock.xlsx")
    assert storage.absolute(f"file://{tmp_path}/a") == str(tmp_path / "a")


LAPSES = [
    NoCredentialsError(),
    CredentialRetrievalError(provider="container-role", error_msg="timed out"),
    *(
        ClientError({"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": 400}}, "Get")
        for code in ("ExpiredToken", "Throttling", "IDPCommunicationError")
    ),
]


@pytest.mark.parametrize("lapse", LAPSES)
def test_credentials_that_have_worked_are_fetched_again_by_a_new_client(monkeypatch, lapse):
    clients = []

    def request():
        clients.append(storage.filesystem("s3://bucket/key")[0])
        if len(clients) % 2:
            raise lapse

    with pytest.raises(StorageError, match="credentials"):
        storage.attempt("s3://bucket/key", request)
    clients.clear()
    storage.expect_outages()
    storage.attempt("s3://bucket/key", request)
    assert clients[0] is not clients[1]
    monkeypatch.setenv(storage.PATIENCE_VARIABLE, "0")
    with pytest.raises(StorageError, match="credentials"):
        storage.attempt("s3://bucket/key", request)
