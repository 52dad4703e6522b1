"""Sends jobs through the proxy, or works them off. Only the namespace may differ from Dramatiq's defaults."""

import sys

import dramatiq
from dramatiq.brokers.redis import RedisBroker

port, namespace, step = sys.argv[1:]
broker = RedisBroker(host="127.0.0.1", port=int(port), namespace=namespace)
dramatiq.set_broker(broker)
done = []
actors = [
    dramatiq.actor(lambda n: done.append(n), actor_name=f"job{i}", queue_name=f"queue{i}")
    for i in range(4)
]

if step == "send":
    print("sent", len([actor.send(n) for actor in actors for n in range(10)]))
else:
    worker = dramatiq.Worker(broker, worker_timeout=50)
    worker.start()
    for actor in actors:
        broker.join(actor.queue_name)
    worker.join()
    worker.stop()
    print(f"done {len(done)}, left {sum(broker.do_qsize(actor.queue_name) for actor in actors)}")
