import asyncio
import json
import os
import sys

import glide

if sys.argv[1] == "cluster":
    Client, Batch = glide.GlideClusterClient, glide.ClusterBatch
    Configuration = glide.GlideClusterClientConfiguration
else:
    Client, Batch = glide.GlideClient, glide.Batch
    Configuration = glide.GlideClientConfiguration


async def connect():
    password = os.environ["PASSWORD"]
    return await Client.create(
        Configuration(
            [glide.NodeAddress("127.0.0.1", int(os.environ["PORT"]))],
            credentials=glide.ServerCredentials(password) if password else None,
            # The default of 250 ms would make this a test of the machine's load.
            request_timeout=30_000,
        )
    )


async def distinct(read):
    replies = [await read() for _ in range(int(os.environ["READS"]))]
    return [reply for index, reply in enumerate(replies) if reply not in replies[:index]]


async def main():
    client = await connect()
    seen = {}

    await client.set("greeting", "héllo")
    await client.hset("user", {"name": "Ada", "role": "admin"})
    await client.set("{bank}:a", "100")
    seen["strings"] = await distinct(lambda: client.get("greeting"))
    hashes = await distinct(lambda: client.hgetall("user"))
    seen["hashes"] = [{name.decode(): value for name, value in each.items()} for each in hashes]
    seen["mget"] = await client.mget(["greeting", "absent", "{bank}:a"])

    pipeline = Batch(is_atomic=False).incr("visits").get("visits").incr("visits").get("visits")
    seen["pipeline"] = (await client.exec(pipeline, raise_on_error=True))[1::2]

    await client.watch(["{bank}:a"])
    amount = int(await client.get("{bank}:a")) - 70
    transaction = Batch(is_atomic=True).decrby("{bank}:a", amount).incrby("{bank}:b", amount)
    seen["transaction"] = await client.exec(transaction, raise_on_error=True)
    seen["after_transaction"] = await client.get("{bank}:a")

    deposit = glide.Script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    seen["script"] = await client.invoke_script(deposit, keys=["{bank}:a"], args=["5"])
    seen["after_script"] = await client.get("{bank}:a")

    seen["popped"] = (await client.blpop(["jobs"], 0))[1]
    seen["after_pop"] = await client.get("greeting")

    subscriber = await connect()
    await subscriber.subscribe({"news"})
    seen["message"] = (await subscriber.get_pubsub_message()).message
    seen["after_message"] = await client.get("greeting")

    await subscriber.close()
    await client.close()
    print(json.dumps(seen, default=bytes.decode))


glide.Logger.init(glide.LogLevel.OFF)
asyncio.run(main())
