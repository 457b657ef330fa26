import re
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient

from persistence.server.tokens import revoke_token
from pipelines.live.halting import current_halt

BROWSER = {"Accept": "text/html", "Upgrade-Insecure-Requests": "1"}


@pytest.fixture
def browser(api, fleet):
    with TestClient(
        api.app, headers=BROWSER, follow_redirects=False, raise_server_exceptions=False
    ) as client:
        yield client


def log_in(browser, secret):
    """Returns the key that the session's forms carry."""
    assert browser.post("/login", data={"token": secret}).status_code == 303
    return re.search(r'name="form_key" value="([^"]+)"', browser.get("/").text)[1]


def test_a_browser_gets_the_login_form_and_then_the_page_it_asked_for(api, browser):
    asked = browser.get("/pages/fleet/runs?before=9")
    assert (asked.status_code, asked.headers["WWW-Authenticate"][:6]) == (401, "Bearer")
    assert 'name="next" value="/pages/fleet/runs?before=9"' in asked.text
    refused = browser.post("/login", data={"token": "flx_wrong"})
    assert refused.status_code == 401 and "flx_wrong" not in refused.text and not browser.cookies

    secret = api.token("auditor")
    for wanted, given in {
        "/pages/fleet/runs": "/pages/fleet/runs",
        "//x.invalid": "/",
        "/\\x": "/",
        "x:y": "/",
    }.items():
        answer = browser.post("/login", data={"token": f" {secret}\n", "next": wanted})
        assert answer.headers["Location"] == given
    cookie = answer.headers["Set-Cookie"]
    assert (
        "HttpOnly" in cookie and "SameSite=lax" in cookie and secret not in cookie and "Secure" not in cookie
    )
    behind_tls = browser.post("/login", data={"token": secret}, headers={"Origin": "https://testserver"})
    assert "Secure" in behind_tls.headers["Set-Cookie"]


@pytest.mark.parametrize("ending", ["logout", "revoked", "idle"])
def test_a_session_ends_on_the_server(api, browser, database, ending):
    form_key, cookies = log_in(browser, api.token("operator")), dict(browser.cookies)
    if ending == "logout":
        assert browser.post("/logout", data={"form_key": form_key}).status_code == 303
    elif ending == "revoked":
        revoke_token(database, "t1")
    else:
        api.now += timedelta(hours=12)
    browser.cookies = cookies
    assert browser.get("/").status_code == 401


def test_only_an_operators_own_form_with_a_reason_halts(api, browser, live):
    def halt(headers=None, **form):
        return browser.post("/pages/fleet/halt", data={"reason": "drill"} | form, headers=headers).status_code

    assert halt() == 401
    assert (
        browser.post("/pages/fleet/halt", data={"reason": "x"}, auth=("", api.token("operator"))).status_code
        == 401
    )
    for role, aggregator in (("auditor", None), ("aggregator", "north"), ("network-operator", None)):
        earlier_key = log_in(browser, api.token(role, "fleet", aggregator))
        assert "Halt trading" not in browser.get("/").text and halt(form_key=earlier_key) == 403
    key = log_in(browser, api.token("operator"))
    assert [halt(), halt(form_key=earlier_key), halt(form_key="é")] == [403] * 3
    for foreign in (
        {"Origin": "http://testserver:3000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert halt(foreign, form_key=key) == 403
        assert (
            browser.post("/login", data={"token": api.token("auditor")}, headers=foreign).status_code == 403
        )
    assert [halt(form_key=key, reason=reason) for reason in ("", "  ", "a\0")] == [422] * 3
    assert halt(form_key=key, reason="x" * 20_000) == 413
    assert browser.post("/v1/portfolios/fleet/halt", json={"reason": "drill"}).status_code == 401
    assert current_halt(live, "fleet") is None

    assert halt({"Origin": "http://testserver"}, form_key=key) == 303
    assert dict(current_halt(live, "fleet")) == {"reason": "drill", "by": "token t5"}


def test_errors_are_pages_for_a_browser_and_json_for_a_program(api, browser, monkeypatch):
    log_in(browser, secret := api.token("operator"))
    monkeypatch.setattr("ops.api.pages.bids_before", lambda *_: 1 / 0)
    refusals = {
        "/nowhere": 404,
        "/pages/fleet/runs?before=x": 422,
        "/v1/portfolios/no/events": 404,
        "/logout": 405,
    }
    for path, status in (refusals | {"/pages/fleet/bids": 500}).items():
        answer = browser.get(path)
        assert (answer.status_code, "Back to the overview" in answer.text) == (status, True), path
    bearer = {"Authorization": f"Bearer {secret}"}
    for path in refusals:
        assert "error" in api.anonymous.get(path, headers=bearer).json()
    # As Java's own client asks.
    library = bearer | {"Accept": "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"}
    assert "error" in api.anonymous.get("/v1/portfolios/no/events", headers=library).json()
