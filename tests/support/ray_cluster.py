"""The Ray cluster that tests share, since starting one takes seconds."""

import os

import pytest

from sarforge_platform.ray.cluster import connect
from sarforge_platform.ray.spot import URL_VARIABLE


def pytest_configure():
    os.environ.pop("RAY_ADDRESS", None)  # tests never touch a developer's own cluster
    os.environ.pop(URL_VARIABLE, None)


@pytest.fixture(scope="session")
def ray_cluster():
    with connect():
        yield
