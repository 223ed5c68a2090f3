"""A node provider for Ray's autoscaler, which starts each node as processes on this machine."""

from functools import partial
from unittest import mock

from ray._private.parameter import RayParams
from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider


class LoopbackNodeProvider(FakeMultiNodeProvider):
    """Gives each node its own loopback address and folder. In a shared folder, one node would
    unpack a job's files over those that another is using.
    """

    def _create_node_with_resources_and_labels(self, *arguments):
        with self.lock:
            number = self._next_node_id
            own = partial(
                RayParams,
                node_ip_address=f"127.0.0.{10 + number}",
                temp_dir=f"{self.provider_config['folder']}/n{number}",
            )
            with mock.patch("ray._private.parameter.RayParams", own):
                super()._create_node_with_resources_and_labels(*arguments)
