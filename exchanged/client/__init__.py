"""The Python client: `AsyncClient` for asyncio, and `Client`, which blocks.

The names in `__all__` are the public surface. The modules below are private.
"""

from exchanged.client._amqp import AmqpProperties
from exchanged.client._async_client import AsyncClient
from exchanged.client._client import Client
from exchanged.client._cluster_calls import ClusterStatus, NodeStatus, VhostStatus
from exchanged.client._confirmations import AsyncConfirmation, Confirmation
from exchanged.client._consumers import AsyncConsumer, Consumer
from exchanged.client._delay_calls import DelayedMessage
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
    OutOfRange,
    PermissionDenied,
    ResourceExhausted,
    Unauthenticated,
    Unavailable,
    Unimplemented,
)
from exchanged.client._history import (
    EntryKind,
    History,
    LogEntry,
    RedriveReport,
    ReplayReport,
    Trace,
    Whereabouts,
)
from exchanged.client._messages import Message
from exchanged.client._pull_calls import Lease
from exchanged.client._queued import QueuedMessage
from exchanged.client._receipts import Outcome, Receipt
from exchanged.client._route import NearMiss, Route, RouteStep
from exchanged.client._topology import Binding, Exchange, OwnQueue, Queue, Vhost
from exchanged.client._values import Value

__all__ = [
    "AlreadyExists",
    "AmqpProperties",
    "AsyncClient",
    "AsyncConfirmation",
    "AsyncConsumer",
    "Binding",
    "Client",
    "ClientClosed",
    "ClusterStatus",
    "Confirmation",
    "Consumer",
    "DataLoss",
    "DeadlineExceeded",
    "DelayedMessage",
    "Delivery",
    "EntryKind",
    "Exchange",
    "ExchangedError",
    "FailedPrecondition",
    "History",
    "InvalidArgument",
    "Lease",
    "LogEntry",
    "Message",
    "NearMiss",
    "NodeStatus",
    "NotFound",
    "OutOfRange",
    "Outcome",
    "OwnQueue",
    "PermissionDenied",
    "Queue",
    "QueuedMessage",
    "Receipt",
    "RedriveReport",
    "ReplayReport",
    "ResourceExhausted",
    "Route",
    "RouteStep",
    "Trace",
    "Unauthenticated",
    "Unavailable",
    "Unimplemented",
    "Value",
    "Vhost",
    "VhostStatus",
    "Whereabouts",
]
