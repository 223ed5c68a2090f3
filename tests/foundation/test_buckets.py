"""Stores as they are: each with its own settings, and not all with conditional writes."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from sarforge import storage
from sarforge.errors import StorageError


@pytest.fixture
def odd_store(monkeypatch):
    """The bucket `odd.one`, on a server that does what Ceph cannot be made to do.

    It ignores the condition of a write or answers it with `on_condition`, and may charge readers.
    """
    store = SimpleNamespace(objects={}, on_condition=None, charges=False, requests=0)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            store.requests += 1
            body, status = self.rfile.read(int(self.headers["Content-Length"] or 0)), 200
            if store.charges and self.headers["x-amz-request-payer"] != "requester":
                status, body = 403, b"<Error><Code>AccessDenied</Code></Error>"
            elif "list-type" in self.path:
                body = b"<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"
            elif self.headers["If-None-Match"] and store.on_condition:
                status, body = store.on_condition, b"<Error><Code>NotImplemented</Code></Error>"
            elif self.command == "PUT":
                store.objects[self.path], body = body, b""
            elif self.command == "DELETE":
                del store.objects[self.path]
            else:
                status = 200 if self.path in store.objects else 404
                body = store.objects.get(self.path, b"")
            self.send_response_only(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body * (self.command != "HEAD"))

        do_GET = do_HEAD = do_PUT = do_DELETE = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL__ODD_ONE", f"http://127.0.0.1:{server.server_port}")
        yield store
        server.shutdown()


def test_a_store_with_conditional_writes_passes_and_keeps_nothing(s3, s3_client, tmp_path, caplog):
    for folder in (f"{s3}/run", tmp_path):
        storage.check_conditional_writes(folder)
    assert storage.create(f"{s3}/run/a", b"1") and not storage.create(f"{s3}/run/a", b"2")
    objects = s3_client.list_objects_v2(Bucket=s3.removeprefix("s3://"))["Contents"]
    assert [entry["Key"] for entry in objects] == ["run/a"]
    assert not list(tmp_path.iterdir()) and not caplog.text


def test_a_store_that_ignores_conditions_is_named_and_loses_no_commit(odd_store, caplog):
    with pytest.raises(StorageError, match=r"odd\.one/run: this store ignores conditional writes"):
        storage.check_conditional_writes("s3://odd.one/run")
    assert storage.create("s3://odd.one/run/1.json", b"first")
    assert not storage.create("s3://odd.one/run/1.json", b"second")
    assert odd_store.objects == {"/odd.one/run/1.json": b"first"}
    assert caplog.text.count("ignores conditional writes") == 1


def test_a_request_that_the_store_does_not_implement_is_not_retried(odd_store):
    odd_store.on_condition = 501
    with pytest.raises(StorageError, match=r"does not implement.*If-None-Match"):
        storage.create("s3://odd.one/a", b"")
    assert odd_store.requests == 1


@pytest.mark.parametrize("variable", ["AWS_REQUEST_PAYER", "AWS_REQUEST_PAYER__ODD_ONE"])
def test_a_requester_pays_only_after_agreeing(odd_store, monkeypatch, variable):
    odd_store.charges, odd_store.objects["/odd.one/a"] = True, b"pixels"
    monkeypatch.setenv("AWS_REQUEST_PAYER__ANOTHER", "requester")
    with pytest.raises(StorageError, match="AWS_REQUEST_PAYER=requester"):
        storage.read_bytes("s3://odd.one/a")
    monkeypatch.setenv(variable, "requester")
    assert storage.read_start("s3://odd.one/a", 3) == b"pix"
    assert storage.list_files("s3://odd.one/empty") == {}


def test_each_bucket_has_its_own_server_and_credentials(odd_store, s3, s3_server, monkeypatch):
    suffix = s3.removeprefix("s3://").upper().replace("-", "_")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(f"{name}__{suffix}", s3_server.environment[name])
        monkeypatch.setenv(name, "for-another-store")
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "yes")
    odd_store.objects["/odd.one/a"] = b"pixels"
    storage.write_bytes(f"{s3}/a", storage.read_bytes("s3://odd.one/a"))
    assert storage.read_bytes(f"{s3}/a") == b"pixels" and len(odd_store.objects) == 1


def test_an_empty_endpoint_is_aws_and_workers_get_no_credentials(monkeypatch):
    public = {"AWS_ENDPOINT_URL__S1": "", "AWS_REGION__S1": "eu-central-1"}
    for name, value in (public | {"AWS_ACCESS_KEY_ID__B": "x", "AWS_SESSION_TOKEN": "x"}).items():
        monkeypatch.setenv(name, value)
    client = storage.filesystem("s3://s1/a")[0].s3  # making a client sends no request
    assert client.meta.endpoint_url == "https://s3.eu-central-1.amazonaws.com"
    passed_on = storage.worker_variables()
    assert public.items() <= passed_on.items() and "AWS_ENDPOINT_URL" in passed_on
    assert not [name for name in passed_on if "KEY" in name or "TOKEN" in name]
