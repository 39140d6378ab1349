"""Steps that are left out since their outcome is open: RabbitMQ need not agree with itself."""


def consumers_take_turns(view, step):
    """Whose turn it is follows from timing, so a second consumer lasts only until the next step."""
    shared = view.shared_consumers()
    cancelled = step.command.name == "Basic.Cancel" and step.command["consumer_tag"]
    return shared and (step.channel, cancelled) not in shared


def queues_vie_for_a_global_prefetch(view, step):
    channel = view.channels[step.channel]
    consumers = len(channel.consumers)
    if step.command.name == "Basic.Consume":
        return consumers and channel.global_prefetch
    return consumers > 1 and step.command["global_qos"] and step.command["prefetch_count"]


def a_range_ends_among_reordered_tags(view, step):
    last = view.channels[step.channel].unacked.get(step.command["delivery_tag"])
    return step.command["multiple"] and last and last.reordered


def queues_dead_letter_at_once(view, step):
    channel, command = view.channels[step.channel], step.command
    if command.name == "Tx.Commit":
        held = channel.settled_uncommitted.values()
    elif command.name in ("Basic.Nack", "Basic.Reject"):
        held = channel.covered(command).values()
    else:
        return False
    return len({each.queue for each in held if view.dead_letters(each.queue)}) > 1


def acks_overtake_the_rest_of_a_commit(view, step):
    channel = view.channels[step.channel]
    it_matters = any(
        view.queues[each.queue]["arguments"] or view.consumers_of(each.queue)
        for each in channel.settled_uncommitted.values()
        if each.queue in view.queues
    )
    return step.command.name == "Tx.Commit" and len(channel.uncommitted) > 1 and it_matters


def freed_global_prefetch_overtakes_a_requeue(view, step):
    channel = view.channels[step.channel]
    commands = channel.uncommitted if step.command.name == "Tx.Commit" else [step.command]
    waiting = any(
        view.counts[each.queue].messages
        for each in channel.consumers.values()
        if each.queue in view.counts
    )
    return channel.global_prefetch and waiting and any(each["requeue"] for each in commands)


def channels_of_a_connection_close_in_any_order(view, step):
    if not step.fatal:
        return False
    closing = [c for at, c in view.channels.items() if at.connection == step.channel.connection]
    used = [{each.queue for each in [*c.held, *c.consumers.values()]} for c in closing]
    held = {each.queue for channel in closing for each in channel.held}
    return any(sum(queue in each for each in used) > 1 for queue in held)


RACES = (
    consumers_take_turns,
    queues_vie_for_a_global_prefetch,
    a_range_ends_among_reordered_tags,
    queues_dead_letter_at_once,
    acks_overtake_the_rest_of_a_commit,
    freed_global_prefetch_overtakes_a_requeue,
    channels_of_a_connection_close_in_any_order,
)
