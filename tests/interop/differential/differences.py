"""Every documented difference from RabbitMQ that this comparison could meet, and what it does.

`allow` takes some out of what is heard, and the steps that would show those in `AVOIDED` are left
out. The generator has no words for the rest:

- priority queues and consumer priorities, and other arguments that exchanged does not know
- the headers CC and BCC
- attributes of a headers binding that start with `x-`, or whose value is ""
- the types of exchange that are plugins in RabbitMQ
- expiry that falls due, which RabbitMQ notices only at the head of a queue
- names that are not UTF-8, restarts, and the limits on sizes
"""

from dataclasses import replace

from tests.interop.differential.commands import Command


def allow(command):
    if text := command["reply_text"]:
        # Reply texts are exchanged's own, after the name of the code.
        command = replace(command, fields=command.fields | {"reply_text": text.split(" - ")[0]})
    headers = command.content and command.content.properties.get("headers")
    if any(key == "x-death" for key, _, _ in headers or ()):
        # Dead letters have x-last-death-*, as they do from RabbitMQ 3.13 on.
        kept = [header for header in headers if not header[0].startswith("x-last-death-")]
        properties = command.content.properties | {"headers": _rewritten(kept)}
        command = replace(command, content=command.content._replace(properties=properties))
    return command


def _rewritten(headers):
    """Without the order of keys, which a broker that adds some may change, or a death's time."""

    def timeless(death):
        return tuple(sorted((k, t, b"" if k == "time" else v) for k, t, v in death))

    return tuple(
        (key, type, tuple((t, timeless(d)) for t, d in value) if key == "x-death" else value)
        for key, type, value in sorted(headers)
    )


def alternates_get_what_a_binding_leads_nowhere(view, step):
    source = view.exchanges.get(step.command["source"], Command(""))
    return step.command.name == "Exchange.Bind" and source["arguments"]


def if_empty_counts_unacked_messages(view, step):
    queue = view.queue_of(step)
    held = (each for channel in view.channels.values() for each in channel.held)
    return step.command["if_empty"] and any(each.queue == queue for each in held)


def a_refused_message_reaches_no_queue(view, step):
    return step.command.name == "Queue.Bind" and _refuses(view, view.queue_of(step))


def a_transaction_is_atomic(view, step):
    pending = view.channels[step.channel].uncommitted if step.command.name == "Tx.Commit" else ()
    return any(_refuses(view, command["routing_key"]) for command in pending)


def _refuses(view, queue):
    return view.argument(queue, "x-overflow") == "reject-publish"


AVOIDED = (
    alternates_get_what_a_binding_leads_nowhere,
    if_empty_counts_unacked_messages,
    a_refused_message_reaches_no_queue,
    a_transaction_is_atomic,
)
