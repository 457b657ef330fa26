"""What is checked of every request before it reaches a route: its token, rate and size."""

from contextlib import ExitStack
from datetime import timedelta

from sqlalchemy import text

from ops.api.guard import MAX_BODY_BYTES, RateLimit
from tests.ops.conftest import Api


def status_with(api, secret):
    return api.anonymous.get("/v1/portfolios", headers={"Authorization": f"Bearer {secret}"}).status_code


def test_a_token_works_until_it_is_revoked_and_its_secret_is_not_stored(api, cli, database):
    secret = cli("token", "create", "desk", "--role", "operator").out.strip()
    assert (status_with(api, secret), status_with(api, secret[:-1]), status_with(api, "")) == (200, 401, 401)
    with database.connect() as connection:
        stored = connection.scalar(text("SELECT tokens::text FROM tokens"))
    assert secret[4:] not in stored + cli("token", "list").out and secret.encode().hex() not in stored

    cli("token", "revoke", "desk")
    assert status_with(api, secret) == 401
    assert cli("token", "list", "--json").json["tokens"][0]["status"] == "revoked"
    assert "never used twice" in cli("token", "create", "desk", "--role", "auditor", status=2).err


def test_a_token_expires(api):
    secret = api.token("auditor", expires_at=api.now + timedelta(days=1))
    assert status_with(api, secret) == 200
    api.now += timedelta(days=1)
    assert status_with(api, secret) == 401


def test_each_token_has_its_own_rate(database):
    clock_s = [0.0]
    with ExitStack() as stack:
        api = Api(database, stack, RateLimit(per_second=2, burst=3, clock_s=lambda: clock_s[0]))
        busy, quiet = api.token("operator"), api.token("operator")
        assert [status_with(api, busy) for _ in range(4)] == [200, 200, 200, 429]
        assert status_with(api, quiet) == 200
        clock_s[0] += 0.5
        assert [status_with(api, busy) for _ in range(2)] == [200, 429]


def test_a_large_body_is_refused_whether_or_not_it_declares_its_size(api, fleet):
    client, body = api.client("operator", "fleet"), b" " * (MAX_BODY_BYTES + 1)
    for content in (body, iter([body])):
        assert client.post("telemetry", content=content).status_code == 413


def test_a_program_that_wants_a_page_is_asked_for_a_password_which_cannot_write(api, fleet):
    asked = api.anonymous.get("/", headers={"Accept": "text/html"})
    assert (asked.status_code, asked.headers["WWW-Authenticate"][:5]) == (401, "Basic")
    login = ("anyone", api.token("operator"))
    assert "fleet" in api.anonymous.get("/", auth=login).text
    assert (
        api.anonymous.post("/v1/portfolios/fleet/halt", json={"reason": "x"}, auth=login).status_code == 401
    )
