import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sarforge import storage
from sarforge.errors import ClusterError
from sarforge_platform.train import lease
from sarforge_platform.train.launch import pretrain
from sarforge_platform.train.lease import Lease
from support.s3_proxy import wait_until
from support.shards import speckled_samples, write_shard_set
from support.training import tiny_safe


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lease, "RENEW_S", 0.1)


def test_a_second_driver_is_refused_and_the_first_finishes(tmp_path, store):
    write_shard_set(tmp_path / "shards", speckled_samples(8))
    refused = []

    def start_another(record):
        if record["step"] == 2:
            with pytest.raises(
                ClusterError, match=r"another driver is at work on it \(process \d+"
            ):
                pretrain(tiny_safe(), tmp_path / "shards", store)
            refused.append(True)

    assert pretrain(tiny_safe(), tmp_path / "shards", store, start_another).step == 6
    assert refused and not [name for name in storage.list_names(store) if "lease" in name]


def test_one_of_several_newcomers_takes_over_a_lease_that_nobody_renews(store, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_S", 2.0)
    storage.write_bytes(f"{store}/lease-7.json", b'{"host": "elsewhere", "pid": 1}')
    with ThreadPoolExecutor(3) as pool:
        tries = [pool.submit(Lease(store).__enter__) for _ in range(3)]
    [winner] = [each.result() for each in tries if each.exception() is None]
    assert storage.list_names(store) == ["lease-8.json"]
    winner.__exit__()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_the_lease_of_a_dead_process_on_this_machine_is_taken_at_once(tmp_path, caplog):
    script = f"from {lease.__name__} import Lease; Lease({str(tmp_path)!r}).__enter__()"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert (tmp_path / "lease-1.json").exists()
    with Lease(str(tmp_path)):
        assert "Waiting" not in caplog.text


def test_a_driver_that_was_replaced_stops_and_leaves_the_new_lease(tmp_path):
    with Lease(str(tmp_path)) as first:
        first.check()
        (tmp_path / "lease-2.json").write_text(json.dumps({"id": "another"}))
        with pytest.raises(ClusterError, match="taken over"):
            wait_until(first.check, "the loss to be noticed", 20)
    assert (tmp_path / "lease-2.json").exists()
