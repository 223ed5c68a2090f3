import threading
from contextlib import closing

from sarforge_platform.ray import spot
from support.s3_proxy import wait_until
from support.spot import SpotService


def test_nothing_is_watched_unless_an_address_is_set():
    assert spot.watch(print) is None


def test_a_notice_is_passed_on_when_it_comes_and_not_before(monkeypatch):
    noticed = threading.Event()
    with closing(SpotService()) as service:
        monkeypatch.setenv(spot.URL_VARIABLE, service.url)
        monkeypatch.setattr(spot, "_POLL_S", 0.01)
        spot.watch(noticed.set)
        wait_until(lambda: service.requests > 6, "three polls")
        assert not noticed.is_set()
        service.has_notice = True
        assert noticed.wait(30)
