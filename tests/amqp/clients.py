"""Connects the real AMQP libraries to a daemon under test."""

import asyncio
import functools
import warnings
from contextlib import contextmanager
from urllib.parse import quote

import pika
import pytest
from pika.exceptions import ChannelClosedByBroker, ConnectionClosedByBroker

from tests.harness import wait_until

TIMEOUT = 60
REPLY_TO = "amq.rabbitmq.reply-to"


def url(daemon, vhost="/"):
    return f"amqp://guest:guest@{daemon.amqp_address}/{quote(vhost, safe='')}"


def connect(daemon, vhost="/", login=("guest", "guest"), tls=None):
    """A blocking pika connection. `login` is a name and a secret, or None for EXTERNAL."""
    host, port = daemon.amqp_address.split(":")
    shown = pika.PlainCredentials(*login) if login else pika.credentials.ExternalCredentials()
    parameters = pika.ConnectionParameters(
        host,
        int(port),
        vhost,
        shown,
        ssl_options=tls and pika.SSLOptions(tls, host),
        socket_timeout=TIMEOUT,
        stack_timeout=TIMEOUT,
    )
    # It is deprecated, but it is what existing programs use.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return pika.BlockingConnection(parameters)


def confirming(connection):
    """A channel whose `basic_publish` returns once the message is confirmed."""
    channel = connection.channel()
    channel.confirm_delivery()
    return channel


def pump_until(connection, predicate):
    """Runs pika's callbacks until the condition holds."""

    def holds():
        connection.process_data_events()
        return predicate()

    return wait_until(holds, TIMEOUT)


def ready(channel, queue="q"):
    return channel.queue_declare(queue, passive=True).method.message_count


def drain(channel, queue="q"):
    """Takes the bodies of what is ready."""
    return list(iter(lambda: channel.basic_get(queue, auto_ack=True)[2], None))


def numbers(*bounds):
    return [b"%d" % number for number in range(*bounds)]


def fill(channel, count, queue="q"):
    for body in numbers(count):
        channel.basic_publish("", queue, body)


class Inbox:
    """A consumer that keeps what it gets, as pika's (method, properties, body)."""

    def __init__(self, channel, queue="q", **options):
        self.arrived = []
        self._connection = channel.connection
        self.tag = channel.basic_consume(
            queue, lambda _, *delivery: self.arrived.append(delivery), **options
        )

    def take(self, count):
        pump_until(self._connection, lambda: len(self.arrived) >= count)
        taken, self.arrived = self.arrived[:count], self.arrived[count:]
        return taken

    def bodies(self, count):
        return [body for _, _, body in self.take(count)]


@contextmanager
def channel_closed(code):
    with pytest.raises(ChannelClosedByBroker) as caught:
        yield caught
    assert caught.value.reply_code == code, caught.value


def await_close(connection):
    """The code with which the daemon closes the connection."""
    with pytest.raises(ConnectionClosedByBroker) as caught:
        pump_until(connection, lambda: False)
    return caught.value.reply_code


def in_a_loop(test):
    """Lets pytest run a coroutine."""

    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(asyncio.wait_for(test(**fixtures), 2 * TIMEOUT))

    return run
