from exchanged.maintenance.compact import compact
from exchanged.maintenance.verify import check
from tests import sample
from tests.wire import Wire, message

MIB = 2**20


def test_compacting_keeps_what_is_live_and_retained(data):
    before = data.file.stat().st_size
    compact(data.store, "/", data.now)
    retained = data.file.stat().st_size
    compact(data.store, "/", data.now, retain_ns=0)
    assert before > retained > data.file.stat().st_size
    assert (check(data.store, "/"), sample.contents(data.store)) == ([], data.contents)


def test_the_command_gives_back_the_space_of_a_drained_backlog(start_daemon, exchanged):
    daemon = start_daemon("--retain-bytes", "1MiB")
    with Wire(daemon.address) as wire:
        wire.queue()
        wire.queue("unread")
        for n in range(20):
            wire.publish(*[message(body=bytes(10_000))] * 100, message("", "unread", b"%d" % n))
        wire.drain()
        daemon.kill()
        (file,) = daemon.data_dir.glob("vhosts/*/data.mdb")
        assert file.stat().st_size > 19 * MIB
        (file.parent / "compacting").mkdir()
        assert '"/": 2' in exchanged("compact", "--data-dir", daemon.data_dir)
        assert file.stat().st_size < 2 * MIB
        assert not (file.parent / "compacting").exists()
        daemon.start()
        assert [int(d.message.body) for d in wire.drain("unread")] == list(range(20))


def test_a_damaged_store_is_not_compacted(data, exchanged):
    data.file.write_bytes(data.file.read_bytes().replace(b"the last", b"the lost"))
    said = exchanged("compact", "--data-dir", data.directory, code=1)
    assert 'virtual host "/"' in said
    assert "checksum" in said
