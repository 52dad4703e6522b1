import dramatiq
from dramatiq.brokers.redis import RedisBroker
from harness import URL, record, report, run

broker = RedisBroker(url=URL)
dramatiq.set_broker(broker)


def job(n: int) -> None:
    record(n)


actors = [dramatiq.actor(job, actor_name=name, queue_name=name) for name in ("default", "mail")]


def send(batch: range) -> None:
    for n in batch:
        actors[n % 2].send_with_options(args=[n], delay=1 if n == 0 else None)


worker = dramatiq.Worker(broker, worker_timeout=100)
worker.start()
sent = run(send)
for actor in actors:
    broker.join(actor.queue_name)
worker.stop()
report(sent)
