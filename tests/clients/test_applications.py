"""Applications on two hosts: both straight on the server, and then each behind its own proxy."""

import json
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest
from processes import PATIENCE, Proxy, Upstream, free_port, wait_until

APPS = Path(__file__).parent / "apps"
JOBS = 40
PYTHON = sys.executable
QUEUES = {
    "rq": (
        [PYTHON, APPS / "rq_producer.py"],
        [PYTHON, "-m", "rq.cli", "worker"],
    ),
    "celery": (
        [PYTHON, APPS / "celery_app.py"],
        [PYTHON, "-m", "celery", "--app", "celery_app", "worker", "--concurrency", "2"],
    ),
    "sidekiq": (
        ["ruby", APPS / "sidekiq_app.rb"],
        ["sidekiq", "--require", APPS / "sidekiq_app.rb"],
    ),
}


@dataclass
class Site:
    server: Upstream
    hosts: list

    def assert_cached_if_proxied(self, reads):
        """The application sends at least `reads` GETs, most of them repeats."""
        if isinstance(self.hosts[0], Proxy):
            assert self.server.calls("get") < reads
            assert sum(host.metric("nearside_cache_hits_total") for host in self.hosts) > 0
        else:
            assert self.server.calls("get") >= reads


@pytest.fixture(params=["direct", "proxied"])
def site(request, testbed):
    server = testbed.standalone("s3cret")
    proxied = request.param == "proxied"
    return Site(server, [testbed.proxy(server) if proxied else server for _ in range(2)])


def start(testbed, host, *command):
    return testbed.spawn(
        *command, REDIS_URL=host.url, RQ_REDIS_URL=host.url, PYTHONPATH=str(APPS), JOBS=str(JOBS)
    )


@pytest.mark.parametrize("queue", QUEUES)
def test_every_job_runs_once_and_sees_what_was_written_before_it_was_queued(testbed, site, queue):
    producer, worker = QUEUES[queue]
    workers = start(testbed, site.hosts[1], *worker)
    producing = start(testbed, site.hosts[0], *producer)
    workers.wait_until("the producer is done", lambda: producing.child.poll() is not None)
    totals = json.loads(producing.output())
    workers.stop()

    assert totals == [order * (100 + order // 5 * 5) for order in range(JOBS)]
    assert site.server.nodes[0].hgetall("runs") == {str(order): "1" for order in range(JOBS)}
    site.assert_cached_if_proxied(reads=10 * JOBS)


def test_a_counter_under_a_lock_loses_no_update(testbed, site):
    turns, store = 150, site.server.nodes[0]
    script = [PYTHON, APPS / "locked_counter.py", str(turns)]
    counters = [start(testbed, host, *script) for host in 2 * site.hosts]
    wait_until("all are ready", lambda: store.llen("ready") == len(counters))
    store.rpush("start", *range(len(counters)))
    for counter in counters:
        counter.output()

    assert store.get("counter") == str(turns * len(counters))
    site.assert_cached_if_proxied(reads=20 * turns * len(counters))


class Browser:
    """Keeps cookies, and reaches each host's Django as if through one load balancer."""

    def __init__(self, testbed, site):
        self.ports = [free_port() for _ in site.hosts]
        self.opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor()
        )
        for index, host in enumerate(site.hosts):
            django = start(
                testbed, host, PYTHON, "-u", APPS / "django_site.py", str(self.ports[index])
            )
            django.wait_until("Django listens", lambda: "Starting development" in django.log())

    def get(self, host, path, **headers):
        url = f"http://127.0.0.1:{self.ports[host]}/{path}"
        request = urllib.request.Request(url, headers={"Host": "shop.test", **headers})
        with self.opener.open(request, timeout=PATIENCE) as response:
            return json.load(response)

    def session_cookie(self):
        (jar,) = (each.cookiejar for each in self.opener.handlers if hasattr(each, "cookiejar"))
        (cookie,) = jar
        return f"{cookie.name}={cookie.value}"


def test_a_django_session_follows_its_user_between_hosts(testbed, site):
    browser, cart = Browser(testbed, site), []
    for item in range(10):
        here, there = item % 2, 1 - item % 2
        cart.append(str(item))
        assert browser.get(here, f"cart/{item}") == cart
        assert [browser.get(here, "cart") for _ in range(10)] == 10 * [cart]
        # No lock or queue orders the two hosts, so the other has it within the staleness bound.
        wait_until("the other host has the cart", lambda: browser.get(there, "cart") == cart)
    site.assert_cached_if_proxied(reads=100)

    stolen = browser.session_cookie()
    assert browser.get(0, "cart", Cookie=stolen) == cart
    browser.get(0, "logout")
    assert browser.get(0, "cart", Cookie=stolen) == []
    wait_until(
        "the other host ends the session", lambda: browser.get(1, "cart", Cookie=stolen) == []
    )


def test_the_django_cache_renders_a_page_once_and_counts_every_visit(testbed, site):
    browser = Browser(testbed, site)
    assert [browser.get(request % 2, "page") for request in range(50)] == 50 * [1]
    site.assert_cached_if_proxied(reads=98)

    with ThreadPoolExecutor(4) as pool:
        visits = pool.map(lambda request: browser.get(request % 2, "visit"), range(100))
    assert sorted(visits) == list(range(1, 101))

    assert browser.get(0, "cache") == [
        *({"a": 1, "b": [2]}, 2, "first", "first"),
        *(True, False, {"a": 2, "c": "first"}),
        *(True, None, True, None),
    ]
