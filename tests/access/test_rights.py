import pytest

from exchanged.v1 import delay_pb2, delay_pb2_grpc, history_pb2, history_pb2_grpc
from exchanged.v1 import messaging_pb2 as api
from tests.harness import wait_until
from tests.wire import message, refused

DLX, DLK = "x-dead-letter-exchange", "x-dead-letter-routing-key"


def denied():
    return refused("PERMISSION_DENIED", "PERMISSION_DENIED")


@pytest.fixture(autouse=True)
def _topology(site):
    for owner in ("mine", "theirs"):
        site.admin.queue(f"{owner}.q")
        site.admin.exchange(f"{owner}.x", "fanout")
        site.admin.bind(f"{owner}.x", queue=f"{owner}.q")


@pytest.fixture
def app(site):
    return site.user(**{r: ["mine.*"] for r in ("configure", "publish", "consume", "inspect")})


def history(wire, method, **fields):
    request = getattr(history_pb2, f"{method}Request")(vhost=wire.vhost, **fields)
    return list(getattr(history_pb2_grpc.HistoryServiceStub(wire.channel), method)(request))


def test_a_denial_names_the_user_the_right_and_the_name(site, app):
    with denied() as error:
        app.queue("theirs.new")
    assert error.text == (
        f'user "app" lacks the right configure for "theirs.new" in virtual host "{site.vhost}"'
    )


def test_a_user_with_no_such_right_is_not_told_to_ask_for_every_name(site):
    with denied() as error:
        site.user(consume=["*"]).publish(message("mine.x"))
    assert "does not have the right publish for any name" in error.text


def test_a_right_does_not_stand_in_for_another(site):
    user = site.user(publish=["*"])
    user.publish(message("mine.x"))
    for attempt in (
        lambda: user.consume("mine.q"),
        lambda: user.stats("mine.q"),
        lambda: user.call("PurgeQueue", name="mine.q"),
    ):
        with denied():
            attempt()
    assert site.admin.stats("mine.q") == (1, 0, 0)


@pytest.mark.parametrize("size", [1, 20_000])
def test_each_message_is_checked_and_the_default_exchange_is_no_way_round(site, app, size):
    body = b"x" * size
    ours = [message("mine.x", "theirs.q", body), message("", "mine.q")]
    others = [message("theirs.x", "mine.q"), message("", "theirs.q"), message("absent")]
    stream = app.publish_stream()
    stream.send(app.frame(*ours, *others))
    (response,) = stream.finish()
    assert [(r.index, r.reason, r.code) for r in response.refusals] == [
        (index, "PERMISSION_DENIED", 7) for index in (2, 3, 4)
    ]
    with denied():
        app.publish(*ours, others[0])
    assert [site.admin.stats(name)[0] for name in ("mine.q", "theirs.q")] == [2, 0]


def test_of_two_exchanges_in_one_message_the_one_that_routes_is_checked(site, app):
    both = message("mine.x").SerializeToString() + message("theirs.x").SerializeToString()
    frame = api.PublishRequest(vhost=site.vhost).SerializeToString()
    publish = app.channel.unary_unary("/exchanged.v1.MessagingService/Publish")
    with denied():
        publish(frame + b"\x12" + bytes([len(both)]) + both)


def test_a_denied_message_learns_nothing_of_idempotency_keys(site, app):
    site.admin.publish(message("theirs.x", idempotency_key="k"))
    stream = app.publish_stream()
    stream.send(app.frame(message("theirs.x", idempotency_key="k")))
    assert list(stream.finish()[0].outcomes) == [api.OUTCOME_REFUSED]


def test_requests_that_share_a_command_do_not_share_rights(site, app):
    streams = [wire.publish_stream() for wire in (app, site.admin)]
    for _ in range(200):
        for stream in streams:
            stream.send(app.frame(message("theirs.x")))
    outcomes = [{each.outcomes[0] for each in stream.finish()} for stream in streams]
    assert outcomes == [{api.OUTCOME_REFUSED}, {api.OUTCOME_ROUTED}]
    assert site.admin.stats("theirs.q")[0] == 200


def test_dead_letter_and_alternate_targets_are_checked(app):
    for arguments in ({DLX: "theirs.x"}, {DLX: "", DLK: "theirs.q"}, {DLX: ""}):
        with denied():
            app.queue("mine.dying", arguments)
    for alternate in ("theirs.x", ""):
        with denied():
            app.exchange("mine.alt", "direct", {"alternate-exchange": alternate})
    app.queue("mine.dying", {DLX: "mine.x"})
    app.queue("mine.dying2", {DLX: "", DLK: "mine.q"})
    app.exchange("mine.alt", "direct", {"alternate-exchange": "mine.x"})


def test_who_may_configure_but_not_consume_cannot_drain_it_elsewhere(site):
    user = site.user(configure=["*"], publish=["mine.*"], consume=["mine.*"])
    with denied():
        user.queue("theirs.new", {DLX: "mine.x", "x-message-ttl": 0})
    with denied():
        user.exchange("theirs.new", "direct", {"alternate-exchange": "mine.x"})
    with denied():
        user.bind("theirs.x", queue="mine.q")
    with denied():
        user.bind("mine.x", exchange="theirs.x")


def test_a_binding_takes_rights_at_both_ends(app):
    for change in (app.bind, app.unbind):
        with denied():
            change("theirs.x", queue="mine.q")
        with denied():
            change("mine.x", queue="theirs.q")
        change("mine.x", "k", queue="mine.q")


@pytest.mark.parametrize("when", [{}, {"at_time": {"seconds": 2**32}}])
def test_lists_show_only_what_may_be_inspected(site, app, when):
    site.admin.bind("theirs.x", queue="mine.q")
    assert [each.queue.name for each in app.call("ListQueues", **when).queues] == ["mine.q"]
    assert [e.exchange.name for e in app.call("ListExchanges", **when).exchanges] == ["mine.x"]
    assert [each.source for each in app.call("ListBindings", **when).bindings] == ["mine.x"]
    assert [each.name for each in app.call("ListVhosts").vhosts] == [site.vhost]
    for name in ("theirs.q", "absent"):
        with denied():
            app.call("ListBindings", queue=name, **when)


def test_history_takes_rights_to_every_name(site, app):
    site.admin.publish(message("theirs.x", body=b"private"))
    with denied():
        history(app, "ReadLog", queue="mine.q")
    with denied():
        app.call("ExplainRoute", message=message("mine.x"))
    auditor = site.user("auditor", inspect=["*"])
    assert b"private" not in history(auditor, "ReadLog")[0].SerializeToString()
    trace = history_pb2_grpc.HistoryServiceStub(auditor.channel).Trace
    story = trace(history_pb2.TraceRequest(vhost=site.vhost, sequence=1))
    assert story.entries
    assert b"private" not in story.SerializeToString()
    with denied():
        history(auditor, "ReadLog", bodies=True)


def test_a_replay_takes_rights_where_it_reads_and_where_it_writes(site, app):
    site.admin.publish(message("theirs.x"), message("mine.x", body=b"ours"))
    for fields in (
        {"to_queue": "mine.q"},
        {"to_queue": "mine.q", "reached_queue": "theirs.q"},
        {"to_queue": "mine.q", "reached_queue": ""},
        {"to_queue": "theirs.q", "reached_queue": "mine.q"},
        {"reached_queue": "mine.q"},
    ):
        with denied():
            history(app, "Replay", **fields)
    history(app, "Replay", to_queue="mine.q", reached_queue="mine.q")
    assert [each.message.body for each in app.drain("mine.q")] == [b"ours", b"ours"]


def test_a_forged_death_does_not_carry_a_redrive_into_another_queue(site, app):
    app.queue("mine.dead")
    for queue in ("theirs.q", "mine.q"):
        app.publish(message("", "mine.dead", headers={"x-death": [{"queue": queue}]}))
    done = history(app, "Redrive", queue="mine.dead")[-1]
    assert (done.moved, done.skipped) == (1, 1)
    assert 'lacks the right publish for "theirs.q"' in done.refusal
    assert site.admin.stats("theirs.q")[0] == 0


def test_a_publisher_cancels_one_delay_but_neither_reads_nor_clears_them(site):
    site.admin.exchange("later", "x-delayed-message", {"x-delayed-type": "fanout"})
    user = site.user(publish=["later"])
    user.publish(message("later", headers={"x-delay": 10**7}, message_id="job"))
    stub, where = delay_pb2_grpc.DelayServiceStub(user.channel), {"vhost": site.vhost}
    with denied():
        stub.ListDelayed(delay_pb2.ListDelayedRequest(exchange="later", **where))
    with denied():
        stub.CancelDelayed(delay_pb2.CancelDelayedRequest(exchange="later", all=True, **where))
    one = delay_pb2.CancelDelayedRequest(exchange="later", message_id="job", **where)
    assert stub.CancelDelayed(one).cancelled == 1


@pytest.mark.parametrize("change", ["removed", "new secret"])
def test_revoking_a_user_ends_every_stream_and_frees_its_messages(site, change):
    app = site.user(publish=["*"], consume=["*"], inspect=["*"])
    bystander = site.admin.consume("theirs.q")
    publisher = app.publish_stream()
    publisher.send(app.frame(message("mine.x")))
    publisher.receive()
    consumer = app.consume("mine.q")
    consumer.take(1)
    following = history_pb2.ReadLogRequest(vhost=site.vhost, end=True, follow=True)
    log = history_pb2_grpc.HistoryServiceStub(app.channel).ReadLog(following, timeout=60)
    next(log)
    if change == "removed":
        del site.users["app"]
    else:
        site.users["app"]["secret"] = "another"
    site.apply()
    for attempt in (publisher.receive, consumer.receive, lambda: list(log), app.stats):
        with refused("UNAUTHENTICATED", "UNAUTHENTICATED"):
            attempt()
    wait_until(lambda: site.admin.stats("mine.q") == (1, 0, 0))
    site.admin.publish(message("theirs.x"))
    assert bystander.take(1)


def test_a_revoked_consumer_that_reads_nothing_is_put_out_too(site):
    app = site.user(consume=["*"])
    stalled = app.consume("mine.q", prefetch=1000)
    for _ in range(40):
        site.admin.publish(message("mine.x", body=bytes(2**20)))
    del site.users["app"]
    site.apply()
    wait_until(lambda: site.admin.stats("mine.q") == (40, 0, 0))
    stalled.cancel()


def test_losing_one_right_ends_only_the_streams_that_rest_on_it(site):
    app = site.user(publish=["*"], consume=["*"])
    kept, lost, publisher = app.consume("mine.q"), app.consume("theirs.q"), app.publish_stream()
    publisher.send(app.frame())
    publisher.receive()
    site.user(publish=["mine.*"], consume=["mine.*"])
    with denied():
        lost.receive()
    publisher.send(app.frame(message("mine.x"), message("theirs.x")))
    assert list(publisher.receive().outcomes) == [api.OUTCOME_ROUTED, api.OUTCOME_REFUSED]
    assert kept.take(1)
