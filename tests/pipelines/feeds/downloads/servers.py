"""Stand-ins for NEMWEB and ENTSO-E on a loopback port, serving made-up prices."""

import threading
import uuid
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from pipelines.feeds.downloads.client import Client
from pipelines.feeds.downloads.downloads import Downloads
from pipelines.feeds.downloads.settings import LiveFeed
from tests.pipelines.feeds.reading import acknowledgement, entsoe_document, entsoe_series, zipped

TOKEN = "made-up-token-4711"
DROP, HANG = "drop", "hang"


class Server(ThreadingHTTPServer):
    """Gives the replies in `faults` first, one to a request, and then those of `answer(path, query)`."""

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.faults, self.requests = answer, [], []
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.stopping = threading.Event()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        request = (address.path, dict(parse_qsl(address.query)))
        self.server.requests.append(request)
        reply = self.server.faults.pop(0) if self.server.faults else self.server.answer(*request)
        if reply == HANG:
            self.server.stopping.wait()
        if reply in (DROP, HANG):
            return
        status, body, *headers = reply
        body = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | dict(headers)).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(answer):
    with Server(answer) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.stopping.set()
            server.shutdown()


class Clock:
    """Time that passes only by sleeping."""

    now = 0.0

    def __call__(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


def nemweb(files):
    """Folder indexes over `files`, by path. As on the real site, a # must be encoded twice."""

    def answer(path, _):
        name = unquote(unquote(path))
        if name in files and name.count("#") == path.count("%2523"):
            return 200, files[name]
        links = [f'<A HREF="{quote(file)}">x</A>' for file in files if file.rpartition("/")[0] + "/" == path]
        return (200, "<br>".join(links)) if links else (404, "")

    return answer


def entsoe(
    last_published,
    hours_per_series=24,
    longest_days=7,
    too_long="The amount of requested data exceeds allowed limit",
):
    """Prices up to `last_published`, with a new document identifier in every reply."""

    def answer(_, query):
        if query["securityToken"] != TOKEN:
            return 401, f"Unauthorized: {query['securityToken']}"
        start, end = (
            datetime.strptime(query[key], "%Y%m%d%H%M").replace(tzinfo=UTC)
            for key in ("periodStart", "periodEnd")
        )
        if end - start > timedelta(days=longest_days, hours=1):
            return 400, acknowledgement(too_long)
        step, kind = timedelta(hours=hours_per_series), query["documentType"]
        starts = [start + n * step for n in range((min(end, last_published) - start) // step)]
        category = "" if kind == "A85" else None
        listed = [
            entsoe_series(at.isoformat(), (at + step).isoformat(), {1: at.day}, category=category)
            for at in starts
        ]
        if kind == "A44":
            listed = listed[int(query["offset"]) :][:100]
        if not listed:
            return 200 if kind == "A44" else 400, acknowledgement("No matching data found for Data item")
        document = entsoe_document(kind, f"<mRID>{uuid.uuid4()}</mRID>", *listed)
        return 200, zipped(prices=document) if kind == "A85" else document

    return answer


def downloads(source, server, clock, zone="NL"):
    return Downloads(LiveFeed(source=source, url=server.url), zone, Client(5, clock, clock.sleep))
