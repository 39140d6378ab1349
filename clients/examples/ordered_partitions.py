"""Ordered partitions: workers run side by side, and each account's events stay in order."""

from concurrent.futures import ThreadPoolExecutor

from exchanged.client import Client

PARTITIONS = [f"ledger.{number}" for number in range(3)]


def work(client: Client, partition: str) -> dict[str, list[str]]:
    seen: dict[str, list[str]] = {}
    if backlog := client.get_queue(partition).ready:
        with client.consume(partition, limit=backlog) as deliveries:
            for delivery in deliveries:
                seen.setdefault(delivery.routing_key, []).append(delivery.body.decode())
                delivery.ack()
    return seen


with Client() as client:
    client.declare_exchange("ledger", "x-consistent-hash")
    for partition in PARTITIONS:
        # A second consumer of a partition stands by, and so cannot overtake the first.
        client.declare_queue(partition, arguments={"x-single-active-consumer": True})
        # The key is a weight: each partition gets an equal share of the routing keys.
        client.bind("ledger", queue=partition, key="1")

    for event in "opened", "credited", "debited", "closed":
        for account in range(1, 7):
            client.publish_nowait("ledger", f"account-{account}", event.encode())
    client.flush()

    with ThreadPoolExecutor(len(PARTITIONS)) as pool:
        workers = {partition: pool.submit(work, client, partition) for partition in PARTITIONS}
    for partition, worker in workers.items():
        for key, events in worker.result().items():
            print(f"{partition} {key}: {' '.join(events)}")
