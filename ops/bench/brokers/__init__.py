"""The table of brokers. Another peer is a module here, a line below and a driver in load/."""

from ops.bench.brokers.exchanged import EXCHANGED
from ops.bench.brokers.jetstream import JETSTREAM
from ops.bench.brokers.rabbitmq import RABBITMQ

SUBJECT = EXCHANGED
BROKERS = (SUBJECT, RABBITMQ, JETSTREAM)
