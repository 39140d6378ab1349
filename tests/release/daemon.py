"""The daemon's metrics and error reasons. Nothing here depends on where its modules are."""

import importlib
import inspect
import typing
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import grpc
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from exchanged.client import Client, NotFound
from exchanged.errors import Reason
from exchanged.v1.cluster_pb2 import GetClusterResponse
from tests.harness import ROOT, Daemon

# The values of these labels are the user's names, or the bounds of buckets.
_FREE_LABELS = ("vhost", "exchange", "queue", "node", "le")


def reasons():
    yield from (f"{reason}: is a reason" for reason in Reason)
    for table in _defined_in_modules_with("StatusCode", "Reason."):
        for reason, code in table.items() if isinstance(table, dict) else ():
            if isinstance(reason, Reason) and isinstance(code, grpc.StatusCode):
                yield f"{reason}: comes with the status {code.name}"


def metrics():
    yield from facts_of(text_string_to_metric_families(_scrape_after_traffic()))
    yield from facts_of(_cluster_families())


def facts_of(families):
    for family in families:
        # These are the Prometheus library's, and only Linux has them.
        if family.name.startswith("exchanged_process_"):
            continue
        name = family.name + "_total" * (family.type == "counter")
        yield f"{name}: is a {family.type}"
        for sample in family.samples:
            labels = ", ".join(sorted(sample.labels.keys() - {"le"}))
            yield f"{name}: has {f'the labels {labels}' if labels else 'no labels'}"
            for label in sample.labels.keys() - _FREE_LABELS:
                yield f'{name}: has a series with {label}="{sample.labels[label]}"'


def _scrape_after_traffic():
    """Some series begin only with their first message."""
    with TemporaryDirectory() as scratch:
        daemon = Daemon(Path(scratch))
        try:
            with Client(daemon.start().address, vhost="/", user="", tls=False) as client:
                client.declare_exchange(
                    "later", "x-delayed-message", arguments={"x-delayed-type": "direct"}
                )
                client.declare_queue(
                    "q", arguments={"x-max-length": 1, "x-dead-letter-exchange": "later"}
                )
                for _ in range(2):
                    client.publish("", "q")
                with client.consume("q", limit=1) as deliveries:
                    next(iter(deliveries)).ack()
                with suppress(NotFound):
                    client.publish("absent", "q")
            return daemon.scrape()
        finally:
            daemon.kill()


def _cluster_families():
    """A real node needs PostgreSQL, so its collector is given made-up figures."""
    status = GetClusterResponse(nodes=[{"address": "a:1"}], vhosts=[{"name": "/", "owner": "a:1"}])
    for kind in _defined_in_modules_with("exchanged_cluster_", "Collector"):
        if inspect.isclass(kind) and Collector in kind.__mro__[1:] and "Cluster" in kind.__name__:
            (read,) = inspect.signature(kind).parameters.values()
            figures = typing.get_args(read.annotation)[-1]
            yield from kind(mock.Mock(return_value=_made_up(figures, status))).collect()


def _made_up(kind, status):
    """Any figure will do, but for the cluster's status, which gives the series their labels."""
    if GetClusterResponse in (kind, *typing.get_args(kind)):
        return status
    if hasattr(kind, "_fields"):
        return kind(*(_made_up(each, status) for each in inspect.get_annotations(kind).values()))
    return mock.MagicMock(status=status)


def _defined_in_modules_with(*words):
    for file in ROOT.glob("exchanged/**/*.py"):
        text = file.read_text()
        if all(word in text for word in words):
            module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
            yield from vars(importlib.import_module(module)).values()
