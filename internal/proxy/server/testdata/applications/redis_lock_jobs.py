from concurrent.futures import ThreadPoolExecutor

import redis_lock
from harness import PORT, record, report, run
from redis import Redis

client = Redis(host="127.0.0.1", port=PORT)


def job() -> None:
    # Two holders of the lock would record the same number.
    with redis_lock.Lock(client, "counter"):
        n = int(client.get("count") or 0)
        client.set("count", n + 1)
        record(n)


with ThreadPoolExecutor(4) as pool:
    jobs = []
    sent = run(lambda batch: jobs.extend(pool.submit(job) for _ in batch))
    for one in jobs:
        one.result()

assert redis_lock.Lock(client, "left").acquire()
redis_lock.reset_all(client)
assert redis_lock.Lock(client, "left").acquire(blocking=False)
report(sent)
