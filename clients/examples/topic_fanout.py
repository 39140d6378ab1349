"""A topic fan-out: each service has a queue, and gets its own copy of the events that it wants."""

from exchanged.client import Client

INTERESTS = {"audit": "#", "invoicing": "order.*.paid", "shipping.eu": "order.eu.*"}

with Client() as client:
    client.declare_exchange("events", "topic")
    for queue, pattern in INTERESTS.items():
        client.declare_queue(queue)
        client.bind("events", queue=queue, key=pattern)

    for key in "order.eu.created", "order.eu.paid", "order.us.paid", "user.signed-up":
        client.publish("events", key, b"{}", content_type="application/json")

    for queue in INTERESTS:
        with client.consume(queue, limit=client.get_queue(queue).ready) as deliveries:
            for delivery in deliveries:
                print(f"{queue} got {delivery.routing_key}")
                delivery.ack()
