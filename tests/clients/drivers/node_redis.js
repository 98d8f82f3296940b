const { createClient, defineScript } = require("redis");

async function distinct(read) {
  const replies = new Set();
  for (let i = 0; i < Number(process.env.READS); i++) {
    replies.add(JSON.stringify(await read()));
  }
  return [...replies].map((reply) => JSON.parse(reply));
}

async function main() {
  const client = createClient({
    url: `redis://127.0.0.1:${process.env.PORT}`,
    password: process.env.PASSWORD || undefined,
    scripts: {
      deposit: defineScript({
        NUMBER_OF_KEYS: 1,
        SCRIPT: "return redis.call('INCRBY', KEYS[1], ARGV[1])",
        transformArguments: (key, amount) => [key, String(amount)],
      }),
    },
  });
  await client.connect();
  const seen = {};

  await client.set("greeting", "héllo");
  await client.hSet("user", { name: "Ada", role: "admin" });
  await client.set("{bank}:a", 100);
  seen.strings = await distinct(() => client.get("greeting"));
  seen.hashes = await distinct(() => client.hGetAll("user"));
  seen.mget = await client.mGet(["greeting", "absent", "{bank}:a"]);

  const [, first, , second] = await Promise.all([
    client.incr("visits"),
    client.get("visits"),
    client.incr("visits"),
    client.get("visits"),
  ]);
  seen.pipeline = [first, second];

  await client.watch("{bank}:a");
  const amount = Number(await client.get("{bank}:a")) - 70;
  seen.transaction = await client.multi().decrBy("{bank}:a", amount).incrBy("{bank}:b", amount).exec();
  seen.after_transaction = await client.get("{bank}:a");

  seen.script = await client.deposit("{bank}:a", 5);
  seen.after_script = await client.get("{bank}:a");

  seen.popped = (await client.blPop("jobs", 0)).element;
  seen.after_pop = await client.get("greeting");

  const subscriber = client.duplicate();
  await subscriber.connect();
  seen.message = await new Promise((resolve, reject) => subscriber.subscribe("news", resolve).catch(reject));
  seen.after_message = await client.get("greeting");

  await subscriber.unsubscribe("news");
  await subscriber.quit();
  await client.quit();
  console.log(JSON.stringify(seen));
}

main();
