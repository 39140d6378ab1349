import re
import subprocess

from tests.manual import environment, snippets

# The tests may need nothing but Python, so this stands in for curl.
FETCH = (
    'python -c \'import http.client as h; c = h.HTTPConnection("{}"); '
    'c.request("GET", "/metrics"); print(c.getresponse().read().decode())\''
)


def timeless(text):
    """Positions go with the times: they depend on how commits happened to be grouped."""
    return re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+[+-][\d:]+(  \d+)?", "TIME", text)


def test_the_incident_goes_as_the_page_tells_it(start_daemon):
    daemon = start_daemon()
    transcript = "".join(text for _, text in snippets("docs/incident.md"))
    steps = [step.split("\n", 1) for step in re.split(r"(?m)^\$ ", transcript)[1:]]
    for command, expected in steps:
        fetch = FETCH.format(daemon.metrics_address)
        printed = subprocess.run(
            command.replace("curl -s 127.0.0.1:9672/metrics", fetch),
            shell=True,
            env=environment(EXCHANGED_SERVER=daemon.address),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout
        assert timeless(printed) == timeless(expected), command
    assert daemon.metric("exchanged_publishes_total", exchange="orders", outcome="unrouted") == 3
