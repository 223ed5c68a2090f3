#!/usr/bin/env python3
"""A real S3 server on loopback, for tests and trials: Ceph's gateway, with objects in memory.

    eval "$(python infra/local_s3.py start runs/s3)"
    python infra/local_s3.py stop runs/s3

Needs the Debian packages radosgw, ceph-mon and ceph-osd. Objects are lost when the server stops.
"""

import argparse
import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

HOST = "127.0.0.1"
PROGRAMS = ("ceph", "ceph-mon", "ceph-osd", "radosgw", "radosgw-admin")
DAEMONS = ("radosgw", "ceph-osd", "ceph-mon")
_STATE = "ceph-state"
_PATIENCE_S = 180.0
_CONFIG = """\
[global]
fsid = {fsid}
mon host = [v2:{host}:{monitor_port}]
public addr = {host}
cluster addr = {host}
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
ms async op threads = 1
admin socket =
run dir = .
crash dir = crash
log file =
log to stderr = false
mon cluster log file = /dev/null
mon data = mon
mon data avail crit = 0
mon allow pool size one = true
# Every pool that the gateway makes would otherwise wait a second for the monitor.
paxos propose interval = 0.01
paxos min wait = 0.001
osd data = osd
osd objectstore = memstore
memstore device bytes = 17179869184
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
osd op num shards = 1
osd op num threads per shard = 2
osd class update on start = false
rgw data = .
rgw frontends = beast endpoint={host}:{port} tcp_nodelay=1
rgw enable apis = s3
rgw thread pool size = 16
rgw num control oids = 1
rgw gc max objs = 1
rgw lc max objs = 1
rgw reshard num logs = 1
rgw override bucket index max shards = 1
rgw dynamic resharding = false
rgw enable lc threads = false
rgw enable quota threads = false
rgw run sync thread = false
rgw relaxed region enforcement = true
debug ms = 0/0
debug osd = 0/0
debug rgw = 0/0
debug optracker = 0/0
"""


class ServerError(Exception):
    """The server could not be started."""


@dataclass(frozen=True)
class Server:
    """Where a server listens, and the credentials it accepts."""

    port: int
    access_key: str
    secret_key: str

    @property
    def endpoint(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def environment(self) -> dict[str, str]:
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def client(self) -> Any:
        return boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id=self.access_key,
            aws_secret_access_key=self.secret_key,
            region_name="us-east-1",
            config=Config(proxies={}, retries={"total_max_attempts": 1}, defaults_mode="legacy"),
        )


def reserve_port(port: int = 0) -> socket.socket:
    """A bound socket that keeps the port from others, yet lets a Ceph daemon listen on it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        holder.bind((HOST, port))
    except (OSError, OverflowError) as error:
        holder.close()
        raise ServerError(f"port {port} cannot be used ({error}). Choose another.") from None
    return holder


def new_server(port: int) -> Server:
    return Server(port, secrets.token_hex(10).upper(), secrets.token_hex(20))


def why_unavailable() -> str | None:
    missing = [program for program in PROGRAMS if not shutil.which(program)]
    fix = "Run: apt-get install radosgw ceph-mon ceph-osd"
    return f"Ceph is not installed (no {', '.join(missing)}). {fix}" if missing else None


def running(folder: Path) -> dict[str, int]:
    """The ids of the live daemons that were started in `folder`."""
    state, found = folder.resolve() / _STATE, {}
    for daemon in DAEMONS:
        with suppress(OSError, ValueError):
            pid = int((state / f"{daemon}.pid").read_text())
            # After a reboot the id may be another program's.
            if os.fsencode(state / "ceph.conf") in Path(f"/proc/{pid}/cmdline").read_bytes():
                found[daemon] = pid
    return found


def _run(state: Path, program: str, *arguments: str) -> None:
    command = [program, "--conf", str(state / "ceph.conf"), *arguments]
    try:
        subprocess.run(command, cwd=state, capture_output=True, timeout=_PATIENCE_S, check=True)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        detail = (error.stderr or b"no answer").decode(errors="replace")
        raise ServerError(f"{program} failed: {detail[-2000:]}") from None


def _spawn(state: Path, daemon: str, *arguments: str) -> subprocess.Popen[bytes]:
    with (state / f"{daemon}.log").open("wb") as log:
        process = subprocess.Popen(
            [daemon, "--conf", str(state / "ceph.conf"), "-d", *arguments],
            cwd=state,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    (state / f"{daemon}.pid").write_text(str(process.pid))
    return process


def _launch(state: Path, server: Server, bucket: str) -> None:
    for name in ("mon", "osd"):
        (state / name).mkdir()
    with reserve_port() as monitor:
        ports = {"port": server.port, "monitor_port": monitor.getsockname()[1]}
        (state / "ceph.conf").write_text(_CONFIG.format(fsid=uuid.uuid4(), host=HOST, **ports))
        address = f"--public-addrv=[v2:{HOST}:{ports['monitor_port']}]"
        _run(state, "ceph-mon", "--id", "a", "--mkfs", address)
        _spawn(state, "ceph-mon", "--id", "a")
        osd = str(uuid.uuid4())
        _run(state, "ceph", "osd", "new", osd, "0")
    _run(state, "ceph-osd", "--id", "0", "--mkfs", "--no-mon-config", "--osd-uuid", osd)
    _spawn(state, "ceph-osd", "--id", "0")
    keys = [f"--access-key={server.access_key}", f"--secret-key={server.secret_key}"]
    user = ["--uid=sarforge", "--display-name=SARForge", "--max-buckets=0"]
    _run(state, "radosgw-admin", "user", "create", *user, *keys)
    gateway = _spawn(state, "radosgw")
    client, deadline = server.client(), time.monotonic() + _PATIENCE_S
    while True:
        try:
            client.create_bucket(Bucket=bucket)
            return
        except ClientError as error:
            raise ServerError(f"the bucket '{bucket}' cannot be made: {error}") from None
        except BotoCoreError as error:
            waiting = type(error).__name__ != "ParamValidationError" and gateway.poll() is None
            if not waiting or time.monotonic() > deadline:
                raise ServerError(f"{error}. See {state / 'radosgw.log'}.") from None
            time.sleep(0.2)


def start(folder: Path, server: Server, bucket: str = "sarforge") -> None:
    """Return once the server answers and holds the empty `bucket`."""
    if reason := why_unavailable():
        raise ServerError(reason)
    if running(folder):
        raise ServerError(f"{folder}: a server is running here already. Stop it first.")
    state = folder.resolve() / _STATE
    if (state / "ceph.conf").exists():
        shutil.rmtree(state)
    state.mkdir(parents=True, mode=0o700)
    try:
        with reserve_port(server.port):
            _launch(state, server, bucket)
    except BaseException:
        stop(folder)
        raise


def stop(folder: Path) -> None:
    """End the daemons started in `folder`. They hold nothing that a clean shutdown would save."""
    for pid in running(folder).values():
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    deadline = time.monotonic() + 10
    while running(folder) and time.monotonic() < deadline:
        time.sleep(0.05)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("folder", type=Path, help="where the server keeps its config and logs")
    parser.add_argument("--bucket", default="sarforge", help="the bucket to make")
    parser.add_argument("--port", type=int, default=0, help="by default, a free one")
    options = parser.parse_args()
    if options.action == "stop":
        stop(options.folder)
        return
    try:
        with reserve_port(options.port) as holder:
            server = new_server(holder.getsockname()[1])
            start(options.folder, server, options.bucket)
    except (ServerError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
    print("unset AWS_ENDPOINT_URL_S3 AWS_SESSION_TOKEN")
    for name, value in server.environment.items():
        print(f"export {name}={shlex.quote(value)}")
    print(f"s3://{options.bucket} is served at {server.endpoint}", file=sys.stderr)


if __name__ == "__main__":
    main()
