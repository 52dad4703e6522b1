// Uses the proxy at the given port with ioredis, in its default settings.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  const redis = new Redis(Number(process.argv[2]), "127.0.0.1");
  const keys = Array.from({ length: 50 }, (_, i) => `js:${i}`);
  await Promise.all(keys.map((key) => redis.set(key, key)));
  assert.deepEqual(await redis.mget(keys), keys);
  await redis.hset("js:h", { f: "1" });
  assert.deepEqual(await redis.hgetall("js:h"), { f: "1" });

  const scanned = new Set();
  for await (const page of redis.scanStream({ match: "js:[0-9]*" })) page.forEach((key) => scanned.add(key));
  assert.deepEqual(scanned, new Set(keys));

  assert.deepEqual(await redis.pipeline().get("js:1").get("js:2").exec(), [[null, "js:1"], [null, "js:2"]]);
  await redis.watch("{js}a");
  assert.deepEqual(await redis.multi().incr("{js}a").incr("{js}b").exec(), [[null, 1], [null, 1]]);
  await assert.rejects(redis.rename("js:1", "js:2"), /CROSSSLOT/);

  // After its first call, ioredis sends only the script's digest, whatever the key.
  redis.defineCommand("length", { numberOfKeys: 1, lua: "return redis.call('STRLEN', KEYS[1])" });
  for (const key of keys) assert.equal(await redis.length(key), key.length);

  const other = redis.duplicate();
  const job = other.blpop("js:q", 0);
  await redis.rpush("js:q", "job");
  assert.deepEqual(await job, ["js:q", "job"]);

  await other.subscribe("js:news");
  const message = once(other, "message");
  assert.equal(await redis.publish("js:news", "hello"), 1);
  assert.deepEqual(await message, ["js:news", "hello"]);

  await Promise.all([redis.quit(), other.quit()]);
  console.log("done");
}

main();
