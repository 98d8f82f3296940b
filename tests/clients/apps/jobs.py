"""The work that RQ and Celery are given. The worker has the price cached when the producer changes it."""

import os

import redis

URL = os.environ["REDIS_URL"]
JOBS = int(os.environ["JOBS"])
store = redis.Redis.from_url(URL)


def bill(order):
    store.hincrby("runs", order, 1)
    prices = [int(store.get("price")) for _ in range(10)]
    return order * min(prices)


def totals(submit):
    """Bills the orders in fives, at a new price for each five. `submit` returns a way to wait."""
    results = []
    for first in range(0, JOBS, 5):
        store.set("price", 100 + first)
        pending = [submit(order) for order in range(first, first + 5)]
        results += [result() for result in pending]
    return results
