"""The alert rules and the dashboard, in a real Prometheus that scrapes a daemon and a node."""

import itertools
import json
import re
import shutil
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import pytest
import yaml

from exchanged.client import Client, ExchangedError
from tests.harness import ROOT, Daemon, wait_until
from tests.interop.cluster.nodes import Cluster, new_database
from tests.security import Secured

SHIPPED = ROOT / "ops/prometheus"
RULES = [
    rule
    for group in yaml.safe_load((SHIPPED / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]
]
CASES = yaml.safe_load((SHIPPED / "alerts.test.yml").read_text())["tests"]
DASHBOARD = json.loads((ROOT / "ops/grafana/exchanged.json").read_text())
VARIABLES = {each["name"]: each for each in DASHBOARD["templating"]["list"]}
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}

VHOST = "shop (eu|us)"
QUEUE = r"jobs.[a+b]*\{1}^$?é"
# QUEUE's name would match this one, were its dot not escaped.
DECOY = QUEUE.replace(".", "-")
TWO_LINES = 'two\n"lines"'
USERS = {
    "ops": {"secret": "for ops", "admin": True},
    "prometheus": {"secret": "for prometheus", "metrics": True},
}


class Prometheus:
    def __init__(self, address):
        self._address = address
        self._direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with self._direct.open(url, timeout=60) as response:
                return json.load(response)["data"]
        except urllib.error.HTTPError as error:
            pytest.fail(f"{parameters}: {error.read().decode()}")

    def query(self, expression):
        """Without the results that are not a number, which a panel does not draw."""
        found = self.get("query", query=expression)["result"]
        return [each["metric"] for each in found if each["value"][1] != "NaN"]

    def series(self, selector):
        return self.get("series", **{"match[]": selector})


@contextmanager
def scraping(directory, file, *targets):
    """Runs a shipped configuration with other targets, and at a quicker pace."""
    config = yaml.safe_load((SHIPPED / file).read_text())
    config["global"]["evaluation_interval"] = "1s"
    (job,) = config["scrape_configs"]
    (group,) = job["static_configs"]
    # Only the last has the file's own labels.
    groups = [{"targets": list(targets[:-1])}, group | {"targets": [targets[-1]]}]
    job.update(scrape_interval="1s", static_configs=groups)
    (directory / file).write_text(yaml.safe_dump(config))
    shutil.copy(SHIPPED / "alerts.yml", directory)
    log = directory / "prometheus.log"
    command = [
        "prometheus",
        f"--config.file={directory / file}",
        f"--storage.tsdb.path={directory / 'tsdb'}",
        "--web.listen-address=127.0.0.1:0",
    ]

    def listening():
        assert process.poll() is None, log.read_text()
        text = log.read_text()
        return "ready to receive" in text and re.search(r'"Listening on" address=(\S+)\n', text)

    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            yield Prometheus(wait_until(listening)[1])
        finally:
            process.kill()


def declare(client):
    client.declare_vhost(VHOST)
    client.declare_exchange("later", "x-delayed-message", arguments={"x-delayed-type": "direct"})
    client.declare_queue(
        QUEUE, arguments={"x-max-length": 2, "x-dead-letter-exchange": "amq.fanout"}
    )
    client.bind("later", queue=QUEUE, key="bound")
    for name in (DECOY, TWO_LINES):
        client.declare_queue(name)


def do_some_of_everything(client, stranger):
    for key in ("bound", "unbound"):
        client.publish("later", key, b"", delay=timedelta(milliseconds=1))
    for key in (QUEUE, QUEUE, QUEUE, "unbound"):
        client.publish("", key, b"")
    lease = client.pull(QUEUE)
    client.settle(QUEUE, lease.id, ack=[each.sequence for each in lease.messages])
    for refused in (lambda: client.publish("absent", "", b""), stranger.list_queues):
        with pytest.raises(ExchangedError):
            refused()


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory, postgres):
    directory = tmp_path_factory.mktemp("monitoring")
    secured = Secured(directory, USERS)
    shutil.copy(secured.ca, directory / "exchanged-ca.pem")
    (directory / "exchanged-secret").write_text(USERS["prometheus"]["secret"] + "\n")
    daemon = Daemon(directory, *secured.flags)
    with ExitStack() as stack:
        stack.callback(daemon.kill)
        daemon.start()
        cluster = Cluster(postgres.url(new_database(postgres)), directory, *secured.flags)
        stack.callback(cluster.close)
        targets = (
            daemon.metrics_address,
            cluster.add("--cluster-ca", str(secured.ca)).metrics_address,
        )
        server = stack.enter_context(scraping(directory, "prometheus-cluster.yml", *targets))
        client, stranger = (
            stack.enter_context(
                Client(daemon.address, vhost=VHOST, user="ops", secret=secret, ca=secured.ca)
            )
            for secret in (USERS["ops"]["secret"], "mistyped")
        )
        declare(client)

        def counted_twice():
            do_some_of_everything(client, stranger)
            time.sleep(0.5)
            return server.query('changes(exchanged_dead_letters_total{outcome="unrouted"}[5m]) > 1')

        wait_until(counted_twice, timeout=120)
        yield server


def interpolate(text, **chosen):
    """As Grafana's Prometheus data source does. A variable that is not given is at All."""

    def value(found):
        if found[1] == "__rate_interval":
            return "10m"
        variable = VARIABLES[found[1]]
        assert variable["multi"], "Grafana escapes only variables that take several values"
        assert text[: found.start()].endswith('=~"'), "an escaped value is a pattern"
        if found[1] not in chosen:
            return variable["allValue"]
        patterns = (re.sub(r"[][\\$^*{}+?.()|]", r"\\\g<0>", each) for each in chosen[found[1]])
        return "(" + "|".join(patterns).replace("\\", "\\\\") + ")"

    return re.sub(r"\$(\w+)", value, text)


def options(prometheus, name, **chosen):
    selector, label = re.fullmatch(
        r"label_values\((.+), (\w+)\)", VARIABLES[name]["query"]
    ).groups()
    return prometheus.get(f"label/{label}/values", **{"match[]": interpolate(selector, **chosen)})


def test_each_variable_offers_what_the_one_before_it_holds(prometheus):
    assert list(VARIABLES) == ["datasource", "instance", "vhost", "queue"]
    instances = options(prometheus, "instance")
    assert len(instances) == 2
    assert options(prometheus, "vhost", instance=instances) == ["/", VHOST]
    assert options(prometheus, "vhost", instance=["another"]) == []
    assert set(options(prometheus, "queue", vhost=[VHOST])) == {QUEUE, DECOY, TWO_LINES}
    assert options(prometheus, "queue", vhost=["/"]) == []


@pytest.mark.parametrize("name", QUERIES)
def test_a_panels_query_has_data_for_all_and_for_a_choice(prometheus, name):
    chosen = {"instance": options(prometheus, "instance"), "vhost": ["/", VHOST], "queue": [QUEUE]}
    # One scrape that times out leaves a gap.
    wait_until(lambda: prometheus.query(interpolate(QUERIES[name])), timeout=20)
    wait_until(lambda: prometheus.query(interpolate(QUERIES[name], **chosen)), timeout=20)
    assert prometheus.query(interpolate(QUERIES[name], instance=["another"])) == []


def test_a_queues_name_selects_that_queue_alone(prometheus):
    def shown(**chosen):
        query = interpolate(QUERIES["Ready messages A"], **chosen)
        return {each["queue"] for each in wait_until(lambda: prometheus.query(query))}

    assert shown(queue=[QUEUE]) == {QUEUE}
    assert shown() == {QUEUE, DECOY, TWO_LINES}


def test_legends_name_labels_that_the_results_have(prometheus):
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", []):
            assert panel["datasource"]["uid"] == "${datasource}"
            named = set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", "")))
            query = interpolate(target["expr"])
            for labels in wait_until(lambda query=query: prometheus.query(query), timeout=20):
                assert named <= set(labels), target


def test_panels_do_not_overlap():
    cells = [
        cell
        for at in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for cell in itertools.product(
            range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
        )
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


def test_the_rules_cases_are_made_of_series_that_a_daemon_has(prometheus):
    """So what promtool shows of the rules holds for real names and labels."""
    made_up = {each["series"] for case in CASES for each in case["input_series"]}
    for series in made_up:
        name, labels = series.split("{")[0], dict(re.findall(r'(\w+)="(.*?)"', series))
        fixed = ",".join(f'{key}="{labels[key]}"' for key in ("le", "outcome") if key in labels)
        real = {frozenset(each) for each in prometheus.series(f"{name}{{{fixed}}}")}
        # An owner's series lacks `node` while there is none, and `cluster` is the scraper's choice.
        optional = {"cluster", *["node"] * name.endswith("_vhost_owner")}
        assert {"__name__", *labels} - optional in [each - optional for each in real], series
    used = {name for rule in RULES for name in re.findall(r"exchanged_\w+", rule["expr"])}
    assert used <= {series.split("{")[0] for series in made_up}


def test_the_manual_lists_the_metrics_of_a_node(prometheus):
    manual = (ROOT / "docs/cluster.md").read_text()
    rows = re.findall(r"^\| `(exchanged_cluster_\w+)` \|(.*?)\|", manual, re.MULTILINE)
    served = {
        (each["__name__"], frozenset(each) - {"__name__", "job", "instance", "cluster"})
        for each in prometheus.series('{__name__=~"exchanged_cluster_.+"}')
        if each["__name__"] != "exchanged_cluster_vhost_owner" or "node" in each
    }
    assert served == {(name, frozenset(re.findall(r"\w+", labels))) for name, labels in rows}


def test_the_secured_configuration_scrapes_as_that_of_a_cluster_does():
    secured, cluster = (
        yaml.safe_load((SHIPPED / f"prometheus-{kind}.yml").read_text())
        for kind in ("secured", "cluster")
    )
    for config in (secured, cluster):
        del config["scrape_configs"][0]["static_configs"]
    assert secured == cluster


def test_only_the_unrouted_messages_of_the_load_raise_alerts(prometheus):
    expected = {f"ExchangedUnrouted{kind}" for kind in ("Messages", "Delays", "DeadLetters")}

    def firing():
        return {each["alertname"] for each in prometheus.query('ALERTS{alertstate="firing"}')}

    wait_until(lambda: firing() == expected)
    groups = prometheus.get("rules")["groups"]
    assert not [rule for each in groups for rule in each["rules"] if "lastError" in rule]


def test_a_full_disk_and_a_damaged_store_raise_their_alerts(start_daemon, tmp_path):
    daemon = start_daemon("--min-free", "1000TiB")
    before = set(daemon.data_dir.glob("vhosts/*/data.mdb"))
    with Client(daemon.address) as client:
        client.declare_vhost("shop")
    daemon.stop()
    (store,) = set(daemon.data_dir.glob("vhosts/*/data.mdb")) - before
    store.write_bytes(b"")
    daemon.start()

    with scraping(tmp_path, "prometheus.yml", daemon.metrics_address) as server:

        def firing():
            time.sleep(0.2)
            found = server.query('ALERTS{alertstate="firing"}')
            return {(each["alertname"], each.get("vhost")) for each in found}

        wait_until(
            lambda: firing() == {("ExchangedStoreDamaged", "shop"), ("ExchangedDiskFull", None)}
        )
