"""A private node of RabbitMQ with the management plugin, for the interop test."""

import base64
import json
import subprocess
import urllib.parse
import urllib.request
from contextlib import contextmanager

from ops.bench import rabbitmq_package
from ops.bench.brokers.rabbitmq import node
from ops.bench.servers import LOOPBACK, free_ports

PLUGINS = (
    "management",
    "consistent_hash_exchange",
    "jms_topic_exchange",
    "random_exchange",
    "shovel",
)


class Node:
    def __init__(self, env, amqp_port, http_port):
        self.env, self.amqp_port, self.http_port = env, amqp_port, http_port

    def ctl(self, *arguments):
        command = [rabbitmq_package.require().script("rabbitmqctl"), "--quiet", *arguments]
        done = subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr

    def http(self, method, *path, body=None):
        quoted = "/".join(urllib.parse.quote(part, safe="") for part in path)
        request = urllib.request.Request(
            f"http://{LOOPBACK}:{self.http_port}/api/{quoted}",
            None if body is None else json.dumps(body).encode(),
            {
                "Authorization": "Basic " + base64.b64encode(b"ops:ops-secret").decode(),
                "Content-Type": "application/json",
            },
            method=method,
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=120) as response:
            return response.read()


@contextmanager
def private_node(directory):
    names = ("amqp", "http", "distribution", "epmd", "ctl")
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    settings = (
        f"management.tcp.ip = {LOOPBACK}\nmanagement.tcp.port = {ports['http']}\n"
        "default_user = ops\ndefault_pass = ops-secret\n"
    )
    ctl = {f"RABBITMQ_CTL_DIST_PORT_{end}": str(ports["ctl"]) for end in ("MIN", "MAX")}
    with node(directory, ports, PLUGINS, settings) as (_, env):
        yield Node(env | ctl, ports["amqp"], ports["http"])
