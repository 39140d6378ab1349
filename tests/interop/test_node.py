from tests.interop import node


def test_the_interop_program_takes_only_its_own_message(daemon, vhost, wire):
    wire.call("DeclareQueue", queue={"name": "q"})
    for action in ("publish", "consume"):
        done = node.run("test/interop.js", action, daemon.address, vhost, "q")
        assert done.returncode == 0, done.stderr
