"""What the scripts share. Jobs are counted in a file, so that the count does not depend on Redis."""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

PORT = int(os.environ["PORT"])
URL = f"redis://127.0.0.1:{PORT}"
DONE = Path("done")


def record(n: int) -> int:
    with DONE.open("a") as done:
        done.write(f"{n}\n")
    return n


def recorded() -> list[int]:
    return [int(line) for line in DONE.read_text().split()] if DONE.exists() else []


def until(condition: Callable[[], bool], meanwhile: Callable[[], None] = lambda: None) -> None:
    while not condition():
        meanwhile()
        time.sleep(0.02)


def run(send: Callable[[range], None], meanwhile: Callable[[], None] = lambda: None) -> int:
    """Sends a batch of jobs for each line of input, while the one before is being worked off."""
    sent = 0
    for _ in sys.stdin:
        batch = range(sent, sent + 4)
        send(batch)
        until(lambda: len(recorded()) >= batch.start, meanwhile)  # noqa: B023
        sent = batch.stop
        print("sent", flush=True)
    until(lambda: len(recorded()) >= sent, meanwhile)
    return sent


def report(sent: int) -> None:
    counts = Counter(recorded())
    counts.subtract(range(sent))
    wrong = {n: surplus for n, surplus in counts.items() if surplus}
    assert not wrong, f"jobs that ran too often or too seldom: {wrong}"
    print(f"{sent} in, {len(recorded())} out")
