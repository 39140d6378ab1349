"""A private node of Debian's RabbitMQ with the management plugin, for the interop test."""

import base64
import json
import os
import subprocess
import urllib.parse
import urllib.request
from contextlib import contextmanager

from ops.bench.brokers.rabbitmq import SERVER
from ops.bench.servers import LOOPBACK, accepts, free_ports, running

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
        command = [SERVER.removesuffix("-server") + "ctl", "--quiet", *arguments]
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
    amqp, http, distribution, ctl, epmd = free_ports(5)
    (directory / "plugins").write_text(f"[{','.join(f'rabbitmq_{name}' for name in PLUGINS)}].\n")
    (directory / "rabbitmq.conf").write_text(
        f"listeners.tcp.1 = {LOOPBACK}:{amqp}\n"
        f"distribution.listener.interface = {LOOPBACK}\n"
        f"management.tcp.ip = {LOOPBACK}\nmanagement.tcp.port = {http}\n"
        "default_user = ops\ndefault_pass = ops-secret\n"
    )
    env = {
        "PATH": os.defpath,
        "LANG": "C.UTF-8",
        "HOME": str(directory),
        "ERL_EPMD_ADDRESS": LOOPBACK,
        "ERL_EPMD_PORT": str(epmd),
        "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_NODENAME": "definitions@localhost",
        "RABBITMQ_DIST_PORT": str(distribution),
        "RABBITMQ_CTL_DIST_PORT_MIN": str(ctl),
        "RABBITMQ_CTL_DIST_PORT_MAX": str(ctl),
        "RABBITMQ_CONF_ENV_FILE": str(directory / "rabbitmq-env.conf"),
        "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(directory / "advanced.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(directory / "data"),
        "RABBITMQ_LOG_BASE": str(directory),
        "RABBITMQ_LOGS": "-",
    }
    with (
        running(["epmd"], env, directory / "epmd.log", lambda: accepts(epmd)),
        running([SERVER], env, directory / "rabbitmq.log", lambda: accepts(amqp) and accepts(http)),
    ):
        yield Node(env, amqp, http)
