"""Reports a made-up shop's key accesses to Foreshard, as JSON: produce_json.py BROKERS FLEET."""

import json
import sys
import time
import uuid

from confluent_kafka import Producer


def main(brokers: str, fleet: str) -> None:
    # Without idempotence a retry could write a record twice, and it would count twice.
    producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True, "linger.ms": 50})
    results: list[object] = []

    # Each request reads a user, and writes that user's cart. One record holds the whole request.
    for n in range(500):
        shared = {"time": time.time(), "request": uuid.uuid4().hex}
        events = [
            {**shared, "key": f"user:{n % 10}"},
            {**shared, "key": f"cart:{n % 10}", "op": "write", "size": 120},
        ]
        producer.produce(
            f"foreshard.{fleet}.raw",
            json.dumps(events).encode(),
            on_delivery=lambda error, _: results.append(error),
        )
        producer.poll(0)

    unsent = producer.flush(30)
    if unsent or any(results):
        sys.exit(
            f"not every record was delivered: {next(filter(None, results), 'Kafka did not answer')}"
        )
    print("Sent", 2 * len(results), "events.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("give the brokers and the fleet, such as: localhost:9092 default")
    main(*sys.argv[1:])
