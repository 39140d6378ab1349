"""Scheduled jobs: reminders wait in the broker, and can be cancelled or moved by their id."""

from datetime import timedelta

from exchanged.client import Client

with Client() as client:
    client.declare_exchange("schedule", "x-delayed-message", arguments={"x-delayed-type": "direct"})
    client.declare_queue("reminders")
    client.bind("schedule", queue="reminders", key="remind")

    for invoice in "invoice-1", "invoice-2":
        client.publish(
            "schedule", "remind", b"please pay", delay=timedelta(days=7), message_id=invoice
        )
    print("waiting:", *(held.message.message_id for held in client.list_delayed("schedule")))

    # The count is 0 if the reminder has gone out already.
    print("cancelled:", client.cancel_delayed("schedule", message_id="invoice-1"))
    client.reschedule_delayed("schedule", message_id="invoice-2", delay=timedelta(milliseconds=500))

    with client.consume("reminders", limit=1) as deliveries:
        for delivery in deliveries:
            print(f"due: {delivery.message_id}, {delivery.body.decode()}")
            delivery.ack()
