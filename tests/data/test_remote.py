"""Shards behind a loopback server, a command, or another of fsspec's protocols."""

import base64
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import fsspec
import numpy as np
import pytest

from prospar_lightning import ProSparDataModule, ProSparError
from prospar_lightning.data.shards import store
from prospar_lightning.data.shards.reader import ShardSet
from tests.data.test_shards import numbered, numbers


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only by sleeping."""
    clock, earlier = SimpleNamespace(now=0.0, monotonic=lambda: clock.now), set(threading.enumerate())
    earlier.remove(threading.current_thread())

    def sleep(seconds):
        if threading.current_thread() in earlier:
            raise RuntimeError("This thread reads ahead for an earlier test, whose server is gone.")
        clock.now += seconds

    clock.sleep = sleep
    monkeypatch.setattr(store, "time", clock)
    monkeypatch.setattr(store, "_answered", set())
    return clock


@pytest.fixture
def site(clock):
    """Serves the shards in `s`.

    `trouble` may answer a request with a status and headers, "cut" or "hang up".
    """
    site = SimpleNamespace(
        expected=numbers(numbered("s")),
        ranges=True,
        trouble=lambda request: None,
        queries=set(),
        logins=set(),
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path, _, query = self.path.partition("?")
            site.queries.add(query)
            site.logins.add(self.headers["Authorization"])
            file, trouble = Path("s", Path(path).name), site.trouble(self)
            if trouble == "hang up":
                return
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            content = (
                file.read_bytes()[slice(first, last + 1) if site.ranges else slice(None)]
                if file.exists()
                else b""
            )
            usual = 404 if not file.exists() else 200 if not site.ranges else 206 if content else 416
            status, headers = trouble if isinstance(trouble, tuple) else (usual, {})
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content[: len(content) // 9] if trouble == "cut" else content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        site.url = f"http://127.0.0.1:{server.server_port}/my shards/"
        yield site
        server.shutdown()


@pytest.mark.parametrize("ranges", [False, True])
def test_http_with_dropped_connections(site, ranges):
    asked = set()

    def first_time(request):
        key = request.path, request.headers["Range"]
        return None if key in asked else asked.add(key) or "cut"

    site.ranges, site.trouble = ranges, first_time
    np.testing.assert_array_equal(numbers(ShardSet(site.url)), site.expected)


@pytest.mark.parametrize("trouble", [(503, {}), (429, {}), "hang up"])
def test_an_outage_of_minutes_is_ridden_out_but_not_one_of_hours(site, clock, trouble):
    rows = ShardSet(site.url).rows("train", [0])
    site.trouble = lambda _: trouble if clock.now < 300 else None
    np.testing.assert_array_equal(rows.read(0, 1000)[:, 0], site.expected)
    assert 300 <= clock.now < 340
    site.trouble = lambda _: trouble
    with pytest.raises(ProSparError, match=r"train-000000.tar, after trying for 4\d\d s.*a fit resumes"):
        rows.read(0, 10)


@pytest.mark.parametrize("written", [str, lambda seconds: formatdate(time.time() + seconds, usegmt=True)])
def test_retry_after_is_obeyed(site, clock, written):
    site.trouble = lambda _: None if clock.now else (429, {"Retry-After": written(100)})
    ShardSet(site.url)
    assert 90 < clock.now <= 100


@pytest.mark.parametrize("end", ["", "manifest.json"])
def test_a_query_goes_with_every_request_and_into_no_message(site, clock, end):
    query = "sig=a%2Fb%3D&path=/x/"
    np.testing.assert_array_equal(numbers(ShardSet(f"{site.url}{end}?{query}")), site.expected)
    assert site.queries == {query}
    site.trouble = lambda _: (403, {})
    with pytest.raises(ProSparError, match="access was refused .*403.*credentials") as refusal:
        ShardSet(f"{site.url}?{query}")
    assert "sig=" not in str(refusal.value) and clock.now == 0


def test_a_password_goes_with_every_request_and_into_no_message(site, clock):
    url = site.url.replace("://", "://ada:sesame@")
    np.testing.assert_array_equal(numbers(ShardSet(url)), site.expected)
    assert site.logins == {f"Basic {base64.b64encode(b'ada:sesame').decode()}"}
    for trouble in [(403, {}), (404, {}), "hang up"]:
        site.trouble = lambda _, trouble=trouble: trouble
        with pytest.raises(ProSparError) as refusal:
            ShardSet(url)
        assert site.url in str(refusal.value) and "sesame" not in str(refusal.value)


def test_missing_or_cut_files_are_named_at_once(site, clock):
    path = Path("s/train-000001.tar")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ProSparError, match="train-000001.tar is cut short"):
        numbers(ShardSet(site.url))
    path.unlink()
    with pytest.raises(ProSparError, match="There is no http.*train-000001.tar"):
        numbers(ShardSet(site.url))
    assert clock.now == 0


def test_a_place_that_never_answers_is_given_up_quickly(site, clock):
    site.trouble = lambda _: "hang up"
    with pytest.raises(ProSparError, match="Check the location"):
        ShardSet(site.url)
    assert clock.now <= 2


def test_loader_workers_read_from_a_server_and_never_fork(site, monkeypatch):
    monkeypatch.delattr("os.fork")
    batches = ProSparDataModule(site.url, batch_size=100, holdout=0, num_workers=1).train_dataloader()
    assert sorted(np.concatenate(list(batches))[:, 0]) == list(range(1000))
    batches.close()


def test_other_protocols(monkeypatch):
    expected = numbers(numbered("s"))
    fsspec.filesystem("memory").put("s/", "/bucket/shards/", recursive=True)
    np.testing.assert_array_equal(numbers(ShardSet("memory://bucket/shards")), expected)
    with pytest.raises(ProSparError, match="htps:// is unknown"):
        ShardSet("htps://127.0.0.1/shards")

    def missing(*_, **__):
        raise ImportError

    monkeypatch.setattr(fsspec.core, "url_to_fs", missing)
    with pytest.raises(ProSparError, match=r"pip install '.\[s3\]'"):
        ShardSet("s3://bucket/shards")


class Hosted(fsspec.AbstractFileSystem):
    """As FTP and HDFS, it takes its host from the URL. As gcsfs, it refuses with a plain OSError."""

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"host": urlsplit(url).hostname}

    @classmethod
    def _strip_protocol(cls, url):
        return urlsplit(url).path

    def cat_file(self, path, start, end):
        if self.storage_options["host"] != "open":
            raise OSError(f"Forbidden: {path}")
        assert self.storage_options["requests_timeout"] < store.PATIENCE_SECONDS
        return Path(f".{path}").read_bytes()[start:end]


def test_the_host_is_kept_and_a_refusal_is_no_outage(monkeypatch, clock):
    expected = numbers(numbered("s"))
    monkeypatch.setitem(sys.modules["fsspec.registry"]._registry, "gs", Hosted)
    np.testing.assert_array_equal(numbers(ShardSet("gs://open/s")), expected)
    with pytest.raises(ProSparError, match="access was refused"):
        ShardSet("gs://closed/s")
    assert clock.now == 0


def test_pipes_are_opt_in():
    expected = numbers(numbered("s"))
    with pytest.raises(ProSparError, match="--data.allow_pipe"):
        ShardSet("pipe:touch ran; cat s/{}")
    assert not Path("ran").exists()
    np.testing.assert_array_equal(numbers(ShardSet("pipe:cat s/{}", allow_pipe=True)), expected)


def test_a_pipe_is_tried_again_and_its_complaint_shown(clock):
    expected = numbers(numbered("s"))
    every_other = "pipe:if rmdir failed 2>/dev/null; then cat s/{}; else mkdir failed; exit 1; fi"
    np.testing.assert_array_equal(ShardSet(every_other, allow_pipe=True).sample()[:, 0], expected)
    with pytest.raises(ProSparError, match="code 3, and said: token expired"):
        ShardSet("pipe:printf 'token %s' expired >&2; exit 3 # {}", allow_pipe=True)
