import subprocess

import yaml

from tests.harness import ROOT
from tests.wire import message

SHIPPED = ROOT / "ops/prometheus"


def promtool(*arguments):
    done = subprocess.run(["promtool", *arguments], cwd=SHIPPED, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_promtool_finds_nothing_wrong_with_the_metrics(daemon, wire):
    odd = 'a "name"\\\n{é}'
    wire.exchange(odd, "x-delayed-message", {"x-delayed-type": "fanout"})
    wire.queue(odd)
    wire.bind(odd, queue=odd)
    stream = wire.publish_stream()
    stream.send(wire.frame(message(odd, headers={"x-delay": 1}), message("absent")))
    stream.finish()
    wire.drain(odd, 1)
    command = ["promtool", "check", "metrics"]
    done = subprocess.run(command, input=daemon.scrape(), capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_rules_pass_their_cases():
    promtool("check", "rules", "--lint-fatal", "alerts.yml")
    promtool("test", "rules", "alerts.test.yml")


def test_each_alert_has_a_case_that_fires_one_that_does_not_and_its_action_in_the_manual():
    groups = yaml.safe_load((SHIPPED / "alerts.yml").read_text())["groups"]
    cases = yaml.safe_load((SHIPPED / "alerts.test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    rows = (ROOT / "docs/monitoring.md").read_text().replace("`", "").splitlines()
    for rule in (rule for group in groups for rule in group["rules"]):
        name = rule["alert"]
        fired = {bool(check["exp_alerts"]) for check in checks if check["alertname"] == name}
        assert fired == {True, False}, name
        (row,) = (row for row in rows if row.startswith(f"| {name} |"))
        assert row.startswith(f"| {name} | {rule['labels']['severity']} |")
        assert row.endswith(f"| {rule['annotations']['action']} |")
