"""Checks published messages against their sender's rights, over gRPC and AMQP alike."""

from exchanged.access.gate import Caller
from exchanged.access.needs import Need, to_send
from exchanged.access.users import Right
from exchanged.errors import Reason, Refused, quote
from exchanged.state.batch import Batch
from exchanged.v1.message_pb2 import Message


def enforce_rights(batch: Batch, indexes: range, caller: Caller, vhost: str, name: str) -> None:
    """Refuses the messages that the caller may not publish.

    It checks the same encoded addresses that routing will use. A message's user_id must equal
    `name`, unless `name` is empty.
    """
    if not caller.user.may(Right.PUBLISH, vhost, None):
        addresses = batch.lookups.addresses[indexes.start : indexes.stop]
        needs = {address: _need(address) for address in set(addresses)}
        refusals = {need: caller.refusal(vhost, need) for need in set(needs.values())}
        if any(refusals.values()):
            for index, address in zip(indexes, addresses, strict=True):
                if refusal := refusals[needs[address]]:
                    batch.refuse(index, refusal)
    for index in indexes if name and batch.user_ids else ():
        if (claimed := batch.user_ids.get(index, name)) != name:
            detail = f"the user_id is {quote(claimed)}, but the publisher is {quote(name)}"
            batch.refuse(index, Refused(Reason.WRONG_USER_ID, f"{detail}; leave it out"))


def _need(address: bytes) -> Need:
    message = Message.FromString(address)
    return to_send(message.exchange, message.routing_key)
