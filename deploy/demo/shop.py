"""A pretend shop that makes synthetic traffic. It knows only REDIS_URL, and nothing of Nearside."""

import itertools
import os
import random
import signal
import sys
import time

import redis

PRODUCTS = range(1, 2001)
POPULARITY = list(itertools.accumulate(rank**-1.2 for rank in PRODUCTS))
PAGES_PER_SECOND = 100
REPORT_SECONDS = 10


def serve_page(store: redis.Redis) -> None:
    (product,) = random.choices(PRODUCTS, cum_weights=POPULARITY)
    key = f"product:{product}"
    store.get("banner")
    if not store.hgetall(key):
        store.hset(key, mapping={"name": f"Product {product}", "price": 100, "stock": 1000})
    store.zrevrange("bestsellers", 0, 4)

    session = f"session:{random.randrange(200)}"
    if store.get(session) is None:
        store.set(session, os.urandom(16).hex(), ex=60)
    if random.random() < 0.02:
        sale = store.pipeline()
        sale.hincrby(key, "stock", -1)
        sale.zincrby("bestsellers", 1, product)
        sale.execute()


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    store = redis.Redis.from_url(os.environ["REDIS_URL"], password=os.environ.get("REDIS_PASSWORD"))
    while True:
        pages, busy = 0, 0.0
        report_at = time.monotonic() + REPORT_SECONDS
        while (started := time.monotonic()) < report_at:
            try:
                serve_page(store)
            except redis.RedisError as error:
                print(f"page failed: {error}")
                time.sleep(1)
                continue
            pages += 1
            busy += time.monotonic() - started
            time.sleep(1 / PAGES_PER_SECOND)
        if pages:
            print(f"served {pages} pages, {1000 * busy / pages:.2f} ms each")


if __name__ == "__main__":
    main()
