"""Reports a made-up shop's key accesses to Foreshard, in an Arrow batch: produce_arrow.py BROKERS FLEET."""

import random
import sys
import time

import pyarrow as pa
from confluent_kafka import Producer

READ, WRITE = 0, 1
SCHEMA = pa.schema(
    [
        ("time", pa.timestamp("us", "UTC")),
        ("key", pa.binary()),
        ("op", pa.uint8()),
        ("size", pa.uint32()),
        ("request", pa.uint64()),
    ],
    metadata={"foreshard.version": "1"},
)


def encode(events: list[dict[str, object]]) -> bytes:
    """Returns one record's value. Keep it under a megabyte: a few thousand events."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, SCHEMA) as writer:
        writer.write_batch(pa.RecordBatch.from_pylist(events, SCHEMA))
    return bytes(sink.getvalue())


def main(brokers: str, fleet: str) -> None:
    # Without idempotence a retry could write a record twice, and it would count twice.
    producer = Producer(
        {"bootstrap.servers": brokers, "enable.idempotence": True, "compression.type": "zstd"}
    )
    results: list[object] = []

    # Each request reads a user, and writes that user's cart.
    events: list[dict[str, object]] = []
    for n in range(500):
        shared = {"time": time.time_ns() // 1000, "request": random.randrange(1, 2**64)}
        events.append({**shared, "key": f"user:{n % 10}", "op": READ})
        events.append({**shared, "key": f"cart:{n % 10}", "op": WRITE, "size": 120})
    producer.produce(
        f"foreshard.{fleet}.access",
        encode(events),
        on_delivery=lambda error, _: results.append(error),
    )

    if producer.flush(30) or any(results):
        sys.exit(
            f"the batch was not delivered: {results[0] if results else 'Kafka did not answer'}"
        )
    print("Sent", len(events), "events.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("give the brokers and the fleet, such as: localhost:9092 default")
    main(*sys.argv[1:])
