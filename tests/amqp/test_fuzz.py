from tests.amqp.fuzz import fuzz_daemon


def test_damaged_conversations_leave_the_daemon_and_its_store_whole(tmp_path):
    counts = fuzz_daemon(tmp_path, seed=1, rounds=range(40))
    assert counts["connection.close 501"]
    assert counts["channel.close 404"]
