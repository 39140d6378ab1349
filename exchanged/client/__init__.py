"""The Python client: `AsyncClient` for asyncio, and `Client`, which blocks.

The names in `__all__` are the public surface. The modules below are private.
"""

from exchanged.client._async_client import AsyncClient
from exchanged.client._client import Client
from exchanged.client._confirmations import AsyncConfirmation, Confirmation
from exchanged.client._consumers import AsyncConsumer, Consumer
from exchanged.client._delivery import Delivery
from exchanged.client._errors import (
    AlreadyExists,
    ClientClosed,
    DataLoss,
    DeadlineExceeded,
    ExchangedError,
    FailedPrecondition,
    InvalidArgument,
    NotFound,
    ResourceExhausted,
    Unavailable,
    Unimplemented,
)
from exchanged.client._messages import Message, Outcome, Receipt
from exchanged.client._topology import Binding, Exchange, Queue, Vhost
from exchanged.client._values import Value

__all__ = [
    "AlreadyExists",
    "AsyncClient",
    "AsyncConfirmation",
    "AsyncConsumer",
    "Binding",
    "Client",
    "ClientClosed",
    "Confirmation",
    "Consumer",
    "DataLoss",
    "DeadlineExceeded",
    "Delivery",
    "Exchange",
    "ExchangedError",
    "FailedPrecondition",
    "InvalidArgument",
    "Message",
    "NotFound",
    "Outcome",
    "Queue",
    "Receipt",
    "ResourceExhausted",
    "Unavailable",
    "Unimplemented",
    "Value",
    "Vhost",
]
