import subprocess
import sys
from datetime import timedelta

from harness import PORT, URL, record, report, run, until
from redis import Redis
from rq import Queue

queues = [
    Queue(name, connection=Redis(port=PORT, host="127.0.0.1")) for name in ("high", "default")
]
jobs = {}


def send(batch: range) -> None:
    a, b, c, d = batch
    jobs[a] = queues[0].enqueue(record, a)
    jobs[b] = queues[1].enqueue(record, b, depends_on=jobs[a])
    jobs[c] = (
        queues[1].enqueue_in(timedelta(0), record, c) if a == 0 else queues[1].enqueue(record, c)
    )
    [jobs[d]] = queues[1].enqueue_many([Queue.prepare_data(record, [d])])


def maintain() -> None:
    """Does now what a worker does every ten minutes: it enqueues jobs whose WATCH has failed."""
    queues[1].ready_job_registry.cleanup()


rq = [sys.executable, "-m", "rq.cli"]
command = [*rq, "worker", "--url", URL, "--with-scheduler", "high", "default"]
worker = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
sent = run(send, maintain)
until(lambda: sum(queue.finished_job_registry.count for queue in queues) == sent)
assert all(job.return_value(refresh=True) == n for n, job in jobs.items())
info = subprocess.check_output([*rq, "info", "--url", URL], text=True)
assert "1 workers, 2 queues" in info, info
worker.terminate()
assert worker.wait() == 0
report(sent)
