"""Retries, pauses and limits, whichever service is asked."""

import pytest

from pipelines.feeds.downloads import client as clients
from pipelines.feeds.downloads.client import Client, FeedUnavailable
from pipelines.feeds.downloads.settings import LiveFeed
from tests.pipelines.feeds.downloads.servers import DROP, HANG, TOKEN, serving


def test_a_mirrors_address_holds_no_password_since_messages_repeat_it():
    with pytest.raises(ValueError, match="must hold no query, user or token"):
        LiveFeed(source="nemweb", url="http://:secret@127.0.0.1/")


def test_passing_faults_are_retried_with_growing_pauses(clock):
    with serving(lambda *_: (200, "prices")) as server:
        server.faults = [(503, ""), DROP, HANG, (200, "cut", ("Content-Length", 99))]
        assert Client(0.5, clock, clock.sleep).get(server.url).content == b"prices"
    assert clock.now == 1 + 2 + 4 + 8


def test_a_dead_service_is_given_up_on(clock):
    with serving(lambda *_: (502, "")) as server, pytest.raises(FeedUnavailable, match="gave up; HTTP 502"):
        Client(5, clock, clock.sleep).get(server.url)
    assert len(server.requests) == clients.ATTEMPTS


def test_requests_stay_under_400_a_minute(clock):
    with serving(lambda *_: (200, "")) as server:
        client = Client(5, clock, clock.sleep)
        for _ in range(11):
            client.get(server.url)
    assert clock.now >= 10 * 60 / 400


@pytest.mark.parametrize(("headers", "pause"), [([], 600), ([("Retry-After", 7)], 7)])
def test_a_rate_limit_is_sat_out(clock, headers, pause):
    with serving(lambda *_: (200, "")) as server:
        server.faults = [(429, "", *headers)]
        assert Client(5, clock, clock.sleep).get(server.url).status == 200
    assert clock.now == pause


def test_an_oversized_reply_is_refused(clock, monkeypatch):
    monkeypatch.setattr(clients, "MAX_FILE_BYTES", 10)
    with serving(lambda *_: (200, "x" * 11)) as server, pytest.raises(FeedUnavailable, match="larger than"):
        Client(5, clock, clock.sleep).get(server.url)


def test_only_redirects_within_the_service_are_followed(clock):
    with serving(lambda *_: (200, "")) as server, serving(lambda *_: (200, "")) as other:
        server.faults = [(301, "", ("Location", "/moved")), (302, "", ("Location", other.url))]
        assert Client(5, clock, clock.sleep).get(server.url, {"securityToken": TOKEN}).status == 302
    assert ([path for path, _ in server.requests], other.requests) == (["/", "/moved"], [])
