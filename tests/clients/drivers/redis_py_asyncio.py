import asyncio
import json
import os

from redis.asyncio import Redis


async def distinct(read):
    """Reads in ten tasks, and so on ten connections."""

    async def share():
        return [await read() for _ in range(int(os.environ["READS"]) // 10)]

    replies = sum(await asyncio.gather(*(share() for _ in range(10))), [])
    return [reply for index, reply in enumerate(replies) if reply not in replies[:index]]


async def main():
    client = Redis(
        host="127.0.0.1",
        port=int(os.environ["PORT"]),
        password=os.environ["PASSWORD"] or None,
        decode_responses=True,
    )
    seen = {}

    await client.set("greeting", "héllo")
    await client.hset("user", mapping={"name": "Ada", "role": "admin"})
    await client.set("{bank}:a", 100)
    seen["strings"] = await distinct(lambda: client.get("greeting"))
    seen["hashes"] = await distinct(lambda: client.hgetall("user"))
    seen["mget"] = await client.mget("greeting", "absent", "{bank}:a")

    pipeline = client.pipeline(transaction=False)
    pipeline.incr("visits").get("visits").incr("visits").get("visits")
    seen["pipeline"] = (await pipeline.execute())[1::2]

    async with client.pipeline() as transaction:
        await transaction.watch("{bank}:a")
        amount = int(await transaction.get("{bank}:a")) - 70
        transaction.multi()
        transaction.decrby("{bank}:a", amount).incrby("{bank}:b", amount)
        seen["transaction"] = await transaction.execute()
    seen["after_transaction"] = await client.get("{bank}:a")

    deposit = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    seen["script"] = await deposit(keys=["{bank}:a"], args=[5])
    seen["after_script"] = await client.get("{bank}:a")

    while not (popped := await client.blpop("jobs", 2)):
        pass
    seen["popped"] = popped[1]
    seen["after_pop"] = await client.get("greeting")

    async with client.pubsub(ignore_subscribe_messages=True) as subscriber:
        await subscriber.subscribe("news")
        while not (message := await subscriber.get_message(timeout=1)):
            pass
    seen["message"] = message["data"]
    seen["after_message"] = await client.get("greeting")

    await client.aclose()
    print(json.dumps(seen))


asyncio.run(main())
