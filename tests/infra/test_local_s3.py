import shlex
import socket
import subprocess
import sys

import pytest

from support.s3 import SCRIPT, local_s3


def command(*arguments):
    return subprocess.run([sys.executable, SCRIPT, *arguments], capture_output=True, text=True)


def test_one_command_starts_a_server_and_one_stops_only_that_one(s3_client, tmp_path):
    folder = tmp_path / "my server"
    try:
        started = command("start", folder, "--bucket", "trial")
        assert started.returncode == 0, started.stderr
        variables = dict(word.split("=") for word in shlex.split(started.stdout) if "=" in word)
        port = int(variables["AWS_ENDPOINT_URL"].rpartition(":")[2])
        keys = variables["AWS_ACCESS_KEY_ID"], variables["AWS_SECRET_ACCESS_KEY"]
        buckets = local_s3.Server(port, *keys).client().list_buckets()["Buckets"]
        assert [bucket["Name"] for bucket in buckets] == ["trial"]
        again = command("start", folder)
        assert again.returncode == 2 and "running here already" in again.stderr
    finally:
        assert command("stop", folder).returncode == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))
    assert "Buckets" in s3_client.list_buckets()


def test_stop_spares_a_process_that_has_taken_over_an_id(tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        (tmp_path / "ceph-state").mkdir()
        (tmp_path / "ceph-state" / "radosgw.pid").write_text(str(bystander.pid))
        local_s3.stop(tmp_path)
    assert bystander.returncode == 0
