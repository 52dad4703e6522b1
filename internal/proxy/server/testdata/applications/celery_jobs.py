import subprocess
import sys

import redis
from celery import Celery, chord
from harness import URL, record, report, run, until

app = Celery("celery_jobs", broker=URL, backend=URL)
job = app.task(record, name="job")


@app.task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


def send(batch: range) -> None:
    first, second, *rest = batch
    results[job.delay(first)] = first
    results[job.apply_async([second], countdown=0.05)] = second
    results[chord(job.s(n) for n in rest)(total.s())] = sum(rest)


if __name__ == "__main__":
    results = {}
    command = [sys.executable, "-m", "celery", "-A", "celery_jobs", "worker", "--concurrency", "2"]
    worker = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
    sent = run(send)
    for result, expected in results.items():
        assert result.get() == expected
    assert app.control.inspect(timeout=60, limit=1).ping()

    # A worker that stops puts back the jobs that it has taken and not begun.
    client = redis.Redis.from_url(URL)
    until(lambda: client.hlen("unacked") == 0)
    job.apply_async([-1], countdown=3600)
    until(lambda: client.hlen("unacked") == 1)
    worker.terminate()
    assert worker.wait() == 0
    assert (client.llen("celery"), client.hlen("unacked")) == (1, 0)
    report(sent)
