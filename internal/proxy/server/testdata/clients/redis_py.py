"""Uses the proxy at the given port with redis-py, in its default settings."""

import sys

import redis

r = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
keys = [f"py:{i}" for i in range(50)]
assert r.mset(dict.fromkeys(keys, "v")) and r.mget(keys) == [b"v"] * 50
assert r.hset("py:h", mapping={"f": 1}) and r.hgetall("py:h") == {b"f": b"1"}
assert {key.decode() for key in r.scan_iter("py:[0-9]*")} == set(keys)
assert r.info()["redis_version"] and r.ping()

# A pipeline is a transaction unless it is told otherwise.
assert r.pipeline().incr("{py}a").incr("{py}b").execute() == [1, 1]
assert r.pipeline(transaction=False).get("py:1").get("py:2").execute() == [b"v", b"v"]
try:
    r.pipeline().incr("py:x").incr("py:y").execute()
    raise AssertionError("a transaction crossed slots")
except redis.exceptions.ClusterCrossSlotError as error:
    assert '"py:x" and "py:y"' in str(error) and r.exists("py:x", "py:y") == 0


def double(pipe: redis.client.Pipeline) -> None:
    seen = int(pipe.get("{py}a"))
    pipe.multi()
    pipe.set("{py}a", 2 * seen)


r.transaction(double, "{py}a")
add = r.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
assert add(["{py}a"], [3]) == 5
assert add(["py:n"], [1], client=r.pipeline()).execute() == [1]
with r.lock("py:lock", timeout=600):
    assert not r.lock("py:lock").acquire(blocking=False)

assert r.blpop(["py:q"], 0.01) is None
assert r.rpush("py:q", "job") and tuple(r.blpop(["py:q"])) == (b"py:q", b"job")

subscriber = r.pubsub()
subscriber.subscribe("py:news")
messages = subscriber.listen()
assert next(messages)["type"] == "subscribe"
assert r.publish("py:news", "hello") == 1 and next(messages)["data"] == b"hello"
print("done")
