"""Every documented difference from RabbitMQ that this comparison could meet, and what it does.

`allow` takes some out of what is heard, and the steps that would show those in `AVOIDED` are left
out. The generator has no words for the rest:

- priority queues and consumer priorities, and other arguments that exchanged does not know
- quorum queues and streams, and so the default delivery limit of a quorum queue
- the headers CC and BCC
- attributes of a headers binding that start with `x-`, or whose value is ""
- the types of exchange that are plugins in RabbitMQ
- expiry that falls due, which RabbitMQ notices only at the head of a queue
- names that are not UTF-8, restarts, and the limits on sizes
"""

import struct
from dataclasses import replace

from tests.interop.differential.commands import REPLY_TO, Command


def allow(command):
    if text := command["reply_text"]:
        # Reply texts are exchanged's own, after the name of the code.
        command = replace(command, fields=command.fields | {"reply_text": text.split(" - ")[0]})
    if headers := command.content and command.content.properties.get("headers"):
        # Headers keep their order. RabbitMQ sorts them.
        kept = tuple((k, t, _deaths(v) if k == "x-death" else v) for k, t, v in sorted(headers))
        properties = command.content.properties | {"headers": kept}
        command = replace(command, content=command.content._replace(properties=properties))
    return command


def _deaths(array):
    """Without the time of each, or the order of its keys."""
    return tuple(
        (type, tuple(sorted((k, t, b"" if k == "time" else v) for k, t, v in death)))
        for type, death in array
    )


def alternates_get_what_a_binding_leads_nowhere(view, step):
    source = view.exchanges.get(step.command["source"], Command(""))
    return step.command.name == "Exchange.Bind" and source["arguments"]


def a_get_never_counts_against_a_global_prefetch(view, step):
    has_got = any(each.consumer is None for each in view.channels[step.channel].held)
    return step.command["global_qos"] and step.command["prefetch_count"] and has_got


def a_deleted_queue_frees_its_share_of_a_global_prefetch(view, step):
    """So a consumer under such a prefetch never waits for what an earlier one holds."""
    channel = view.channels[step.channel]
    holders = {each.consumer for each in channel.held} - {None}
    if step.command.name == "Basic.Consume":
        return channel.global_prefetch and holders
    return step.command["global_qos"] and holders - set(channel.consumers)


def a_refused_message_reaches_no_queue(view, step):
    return step.command.name == "Queue.Bind" and _refuses(view, view.queue_of(step))


def a_transaction_is_atomic(view, step):
    pending = view.channels[step.channel].uncommitted if step.command.name == "Tx.Commit" else ()
    return any(_refuses(view, command["routing_key"]) for command in pending)


def an_integer_matches_the_same_double(view, step):
    if not (step.command.content and step.command["exchange"]):
        return False
    headers = step.command.content.properties.get("headers", ())
    asked = {pair for each in view.bindings for pair in (each["arguments"] or {}).items()}
    return any((k, *struct.unpack(">d", v)) in asked for k, type, v in headers if type == "d")


def dead_letters_keep_the_order_of_their_queue(view, step):
    """RabbitMQ sorts the messages that one method rejects by consumer, and then by delivery."""
    channel, command = view.channels[step.channel], step.command
    if command.name == "Tx.Commit":
        held = channel.settled_uncommitted.values()
    elif command.name == "Basic.Nack" and not command["requeue"]:
        held = channel.covered(command).values()
    else:
        return False
    dying = [each for each in held if view.dead_letters(each.queue)]
    some_came_back = len(dying) > 1 and any(each.redelivered for each in dying)
    return some_came_back or len({each.consumer for each in dying}) > 1


def requeued_messages_keep_the_order_of_their_queue(view, step):
    """RabbitMQ requeues the messages of one consumer after the other, and delivers in between."""
    channel, command = view.channels[step.channel], step.command
    if command.name == "Tx.Commit" and any(each["requeue"] for each in channel.uncommitted):
        held = channel.settled_uncommitted.values()
    elif command.name == "Basic.Nack" and command["requeue"]:
        held = channel.covered(command).values()
    elif command.name in ("Basic.Recover", "Basic.RecoverAsync") and command["requeue"]:
        held = channel.unacked.values()
    else:
        return False
    groups = {(each.queue, each.consumer) for each in held if view.consumers_of(each.queue)}
    return len(groups) > len({queue for queue, _ in groups})


def deaths_that_a_publisher_sent_are_counted_on(view, step):
    headers = step.command.content.properties.get("headers", ()) if step.command.content else ()
    return any(key == "x-death" for key, _, _ in headers)


def a_direct_reply_that_finds_nobody_is_returned(view, step):
    return step.command["mandatory"] and step.command["routing_key"].startswith(REPLY_TO)


def a_channel_keeps_its_reply_address(view, step):
    channel = view.channels[step.channel]
    return step.command["queue"] == REPLY_TO and channel.has_reply_address and not channel.consumers


def of_two_mistakes_in_a_publish_either_is_told(view, step):
    if step.command.name != "Basic.Publish" or not (name := step.command["exchange"]):
        return False
    properties = step.command.content.properties
    valid = properties.get("expiration", "0").isdigit() and properties.get("user_id") != "another"
    return not valid and (name not in view.exchanges or view.exchanges[name]["internal"])


def a_transaction_is_routed_at_its_commit(view, step):
    return step.command.name == "Tx.Commit" and view.channels[step.channel].routes_have_changed


def a_get_does_not_pass_a_single_active_consumer(view, step):
    queue = view.queue_of(step)
    is_taken = view.argument(queue, "x-single-active-consumer") and view.consumers_of(queue)
    return step.command.name == "Basic.Get" and is_taken


def what_a_consumer_can_take_is_not_over_a_bound(view, step):
    """Any mistake may requeue, so a bounded queue never has both consumers and unacked messages."""
    queue, holds = view.queue_of(step), not step.command["no_ack"]
    bounds = {view.argument(queue, name) for name in ("x-max-length", "x-max-length-bytes")}
    if bounds == {None} or _refuses(view, queue):
        return False
    if step.command.name == "Basic.Consume":
        return holds or view.is_held(queue)
    return step.command.name == "Basic.Get" and holds and view.consumers_of(queue)


def what_a_consumer_can_take_is_not_refused(view, step):
    queue = view.queue_of(step)
    one_fits = view.argument(queue, "x-max-length")
    return step.command.name == "Basic.Consume" and _refuses(view, queue) and not one_fits


def of_two_mistakes_in_a_declare_either_is_told(view, step):
    name = step.command["queue"]
    if step.command.name != "Queue.Declare" or step.command["passive"] or name not in view.counts:
        return False
    is_locked = view.counts[name].owner not in (None, step.channel.connection)
    return is_locked and name.startswith("amq.")


def of_two_mistakes_in_a_bind_either_is_told(view, step):
    count, source = view.counts.get(view.queue_of(step)), step.command["exchange"]
    if step.command.name not in ("Queue.Bind", "Queue.Unbind") or not count:
        return False
    return count.owner not in (None, step.channel.connection) and source not in view.exchanges


def _refuses(view, queue):
    return view.argument(queue, "x-overflow") == "reject-publish"


AVOIDED = (
    alternates_get_what_a_binding_leads_nowhere,
    a_get_never_counts_against_a_global_prefetch,
    a_deleted_queue_frees_its_share_of_a_global_prefetch,
    a_refused_message_reaches_no_queue,
    a_transaction_is_atomic,
    a_transaction_is_routed_at_its_commit,
    a_get_does_not_pass_a_single_active_consumer,
    what_a_consumer_can_take_is_not_over_a_bound,
    what_a_consumer_can_take_is_not_refused,
    an_integer_matches_the_same_double,
    dead_letters_keep_the_order_of_their_queue,
    requeued_messages_keep_the_order_of_their_queue,
    deaths_that_a_publisher_sent_are_counted_on,
    a_direct_reply_that_finds_nobody_is_returned,
    a_channel_keeps_its_reply_address,
    of_two_mistakes_in_a_publish_either_is_told,
    of_two_mistakes_in_a_declare_either_is_told,
    of_two_mistakes_in_a_bind_either_is_told,
)
