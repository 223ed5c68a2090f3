"""Passing EC2's two-minute notice of a spot interruption on to Ray, which does not look for it."""

import logging
import os
import subprocess
import threading
import time
import urllib.request
from collections.abc import Callable
from http.client import HTTPException

from sarforge_platform.ray import compat

URL_VARIABLE = "SARFORGE_SPOT_METADATA_URL"
"""The address of the instance's metadata service. Unless it is set, nothing is asked."""
_NOTICE_S, _POLL_S = 110, 5.0
logger = logging.getLogger(__name__)


def has_notice(url: str) -> bool:
    """Ask an IMDSv2 service, which answers 404 until an interruption is planned."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(method: str, path: str, headers: dict[str, str]) -> str:
        address = f"{url.rstrip('/')}/latest/{path}"
        with direct.open(
            urllib.request.Request(address, None, headers, method=method), timeout=2
        ) as answer:
            return str(answer.read().decode())

    try:
        token = ask("PUT", "api/token", {"X-aws-ec2-metadata-token-ttl-seconds": "60"})
        plan = ask("GET", "meta-data/spot/instance-action", {"X-aws-ec2-metadata-token": token})
    except (OSError, HTTPException):
        return False
    return '"action"' in plan


def watch(on_notice: Callable[[], None]) -> threading.Thread | None:
    """Call `on_notice` from a thread when the notice comes. None if no service is configured."""
    if not (url := os.environ.get(URL_VARIABLE)):
        return None

    def wait() -> None:
        while not has_notice(url):
            time.sleep(_POLL_S)
        on_notice()

    thread = threading.Thread(target=wait, daemon=True, name="spot-notice")
    thread.start()
    return thread


def drain_this_node() -> None:
    """Ray Train then tells every worker, and Ray places nothing more here."""
    import ray

    context = ray.get_runtime_context()
    try:
        compat.drain_node(context.gcs_address, context.get_node_id(), _NOTICE_S)
    except subprocess.SubprocessError as error:
        logger.warning("A spot notice could not be passed on to Ray: %s", error)
