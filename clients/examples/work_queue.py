"""A work queue: a job that fails is retried with back-off, and finally dead-lettered."""

from datetime import timedelta

from exchanged.client import Client

JOBS = ["cat.png", "slow.png", "broken.png"]
RETRIES = 2


def make_thumbnail(name: str, attempt: int) -> None:
    if name == "broken.png":
        raise OSError("not an image")
    if name == "slow.png" and attempt == 1:
        raise OSError("timed out")


with Client() as client:
    client.declare_queue("thumbnails.failed")
    client.declare_queue(
        "thumbnails",
        arguments={"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "thumbnails.failed"},
    )
    for job in JOBS:
        client.publish("", "thumbnails", job.encode())

    # Any number of processes can run this loop. A real worker would loop forever instead of
    # counting.
    unfinished = len(JOBS)
    with client.consume("thumbnails", prefetch=10) as deliveries:
        for delivery in deliveries:
            name, attempt = delivery.body.decode(), delivery.returns + 1
            try:
                make_thumbnail(name, attempt)
            except OSError as error:
                print(f"{name}: attempt {attempt} failed: {error}")
                if attempt <= RETRIES:
                    delivery.requeue(after=timedelta(milliseconds=100 * 2**attempt))
                    continue
                delivery.reject()
            else:
                print(f"{name}: done at attempt {attempt}")
                delivery.ack()
            unfinished -= 1
            if not unfinished:
                break

    with client.consume("thumbnails.failed", limit=1) as dead_letters:
        for delivery in dead_letters:
            print(f"{delivery.body.decode()}: set aside")
            delivery.ack()
