"""A real S3 server for tests."""

import os
import runpy
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

SCRIPT = Path(__file__).parents[2] / "infra" / "local_s3.py"
local_s3 = SimpleNamespace(**runpy.run_path(str(SCRIPT)))
_SERVER = pytest.StashKey()


def pytest_configure(config):
    """Ray workers inherit the environment, and may start before the server does.

    Setting it this early also keeps every test away from the developer's own AWS account.
    """
    holder = local_s3.reserve_port()
    config.add_cleanup(holder.close)
    config.stash[_SERVER] = server = local_s3.new_server(holder.getsockname()[1])
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ |= server.environment
    os.environ |= dict.fromkeys(
        ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"], os.devnull
    )


@pytest.fixture(scope="session")
def s3_server(pytestconfig, tmp_path_factory):
    """Has `.endpoint`, `.port`, `.environment` and `.client()`, which gives a boto3 client."""
    if reason := local_s3.why_unavailable():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    server, folder = pytestconfig.stash[_SERVER], tmp_path_factory.mktemp("s3")
    local_s3.start(folder, server)
    yield server
    local_s3.stop(folder)


@pytest.fixture(scope="session")
def s3_client(s3_server):
    return s3_server.client()


@pytest.fixture
def s3(s3_client):
    """The URI of a new, empty bucket."""
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    s3_client.create_bucket(Bucket=bucket)
    return f"s3://{bucket}"


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    """Runs a test twice: below a local folder and below a bucket. Neither path exists yet."""
    root = request.getfixturevalue("s3") if request.param == "s3" else tmp_path
    return f"{root}/store"
