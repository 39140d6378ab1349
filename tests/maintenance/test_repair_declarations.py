from contextlib import closing

from exchanged.engine.commands.topology import DeclareExchange, DeclareQueue
from exchanged.log.directory import Catalog
from exchanged.maintenance.repair import repair
from exchanged.v1.topology_pb2 import Exchange, Queue
from tests import sample
from tests.rig import Rig
from tests.wire import message, table

ODD = table({"x-odd": 1, "hash-header": "id"})
EXCHANGE = Exchange(name="odd", type="fanout", arguments=ODD, auto_delete=True)
QUEUES = [Queue(name="odd", arguments=ODD), Queue(name="amq.gen-1", auto_delete=True)]


def test_repair_keeps_unknown_arguments_generated_names_and_flags(data):
    rig = Rig(data.store)
    with closing(rig.store):
        rig.now = data.now
        rig.do(DeclareExchange(EXCHANGE, keep_unknown=True))
        for queue in QUEUES:
            rig.do(DeclareQueue(queue, keep_unknown=True, our_name=True))
            rig.bind("odd", queue=queue.name)
        rig.publish(message("odd", body=b"kept"))

    target = data.directory.with_name("new")
    assert repair(data.directory, target, data.now, lambda _: None) == {"/": []}
    store = Catalog.read(target).paths(target)["/"]
    contents = sample.contents(store)
    assert [contents[queue.name] for queue in QUEUES] == [[b"kept"]] * 2
    rig = Rig(store)
    with closing(rig.store):
        state = rig.vhost.state
        assert [state.queues[queue.name].declaration for queue in QUEUES] == QUEUES
        assert state.exchanges["odd"].declaration == EXCHANGE
        assert len(state.exchanges["odd"].bindings) == 2
