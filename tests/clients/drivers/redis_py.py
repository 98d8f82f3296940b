"""redis-py, in calls that 3.5 and the current release share."""

import json
import os
import sys

import redis

mode = sys.argv[1]
options = {
    "host": "127.0.0.1",
    "port": int(os.environ["PORT"]),
    "password": os.environ["PASSWORD"] or None,
    "decode_responses": True,
}
if mode == "cache":
    from redis.cache import CacheConfig

    client = redis.Redis(**options, protocol=3, cache_config=CacheConfig())
else:
    client = redis.RedisCluster(**options) if mode == "cluster" else redis.Redis(**options)
seen = {}


def distinct(read):
    replies = [read() for _ in range(int(os.environ["READS"]))]
    return [reply for index, reply in enumerate(replies) if reply not in replies[:index]]


client.set("greeting", "héllo")
client.hset("user", mapping={"name": "Ada", "role": "admin"})
client.set("{bank}:a", 100)
seen["strings"] = distinct(lambda: client.get("greeting"))
seen["hashes"] = distinct(lambda: client.hgetall("user"))
mget = client.mget_nonatomic if mode == "cluster" else client.mget
seen["mget"] = mget("greeting", "absent", "{bank}:a")

pipeline = client.pipeline(transaction=False)
seen["pipeline"] = (
    pipeline.incr("visits").get("visits").incr("visits").get("visits").execute()[1::2]
)

with client.pipeline(transaction=True) as transaction:
    transaction.watch("{bank}:a")
    amount = int(transaction.get("{bank}:a")) - 70
    transaction.multi()
    transaction.decrby("{bank}:a", amount)
    transaction.incrby("{bank}:b", amount)
    seen["transaction"] = transaction.execute()
seen["after_transaction"] = client.get("{bank}:a")

deposit = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
seen["script"] = deposit(keys=["{bank}:a"], args=[5])
seen["after_script"] = client.get("{bank}:a")

# Short waits, because the current release times its sockets out by default.
while not (popped := client.blpop("jobs", 2)):
    pass
seen["popped"] = popped[1]
seen["after_pop"] = client.get("greeting")

# With its own cache on, redis-py fails to subscribe, proxy or no proxy.
subscriber = (redis.Redis(**options) if mode == "cache" else client).pubsub(
    ignore_subscribe_messages=True
)
subscriber.subscribe("news")
while not (message := subscriber.get_message(timeout=1)):
    pass
seen["message"] = message["data"]
subscriber.close()
if mode == "cache":
    # The library's own cache has no fence: its invalidation comes on another connection.
    while client.get("greeting") == seen["after_pop"]:
        pass
seen["after_message"] = client.get("greeting")

print(json.dumps(seen))
