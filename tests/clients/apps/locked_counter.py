"""Adds to a counter with GET and SET, which is safe only if the lock's winner reads the last write."""

import os
import sys

import redis

store = redis.Redis.from_url(os.environ["REDIS_URL"])
store.rpush("ready", 1)
while not store.blpop("start", 2):
    pass

for _ in range(int(sys.argv[1])):
    with store.lock("counter-lock", sleep=0.001):
        store.set("counter", int(store.get("counter") or 0) + 1)
    # Keeps the counter cached, so that the next turn has a stale entry to trip over.
    for _ in range(20):
        store.get("counter")
