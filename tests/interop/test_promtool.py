import subprocess

from tests.wire import message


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
