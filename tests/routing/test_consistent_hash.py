from collections import Counter
from math import log

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh64_intdigest

from exchanged.routing import consistent_hash
from exchanged.routing.consistent_hash import ConsistentHashRouter
from exchanged.routing.router import Binding, Destination, Envelope
from tests.wire import message, table

KEYS = [f"key-{n}" for n in range(5000)]


def bound(queue, weight):
    return Binding("e", Destination("queue", queue), str(weight))


def router_of(weights, arguments=None):
    router = ConsistentHashRouter(table(arguments))
    for queue, weight in weights.items():
        router.add(bound(queue, weight))
    return router


def pick(router, key, headers=None):
    encoded = message(headers=headers).SerializeToString() if headers else b""
    (destination,) = router.match(Envelope(key, encoded))
    return destination.name


def picks(router, keys=KEYS):
    return [pick(router, key) for key in keys]


@pytest.mark.parametrize(
    "weights", [{"A": 1, "B": 2}, {"a": 20, "b": 1, "c": 7}, {f"p{n}": 1 for n in range(8)}]
)
def test_shares_are_within_a_percentage_point_of_the_weights(weights):
    counts = Counter(picks(router_of(weights), map(str, range(100_000))))
    for queue, weight in weights.items():
        assert counts[queue] / 100_000 == pytest.approx(weight / sum(weights.values()), abs=0.01)


def test_the_order_of_binding_plays_no_part():
    assert picks(router_of({"a": 1, "b": 2, "c": 3})) == picks(router_of({"c": 3, "a": 1, "b": 2}))


def test_a_new_destination_takes_keys_and_moves_no_others():
    router = router_of({"a": 1, "b": 2})
    before = picks(router)
    router.add(bound("c", 1))
    assert {new for old, new in zip(before, picks(router), strict=True) if new != old} == {"c"}
    router.remove(bound("c", 1))
    assert picks(router) == before


def test_a_weight_above_twenty_counts_as_twenty():
    assert picks(router_of({"a": "9" * 200, "b": 5})) == picks(router_of({"a": 20, "b": 5}))


def test_only_the_oldest_binding_to_a_destination_counts():
    router = router_of({"a": 1, "b": 1})
    router.add(bound("a", 9))
    assert picks(router) == picks(router_of({"a": 1, "b": 1}))
    router.remove(bound("a", 1))
    assert picks(router) == picks(router_of({"a": 9, "b": 1}))


def test_hash_header_takes_the_place_of_the_routing_key():
    weights = dict.fromkeys("abcd", 1)
    router = router_of(weights, {"hash-header": "user"})
    assert [pick(router, "same", {"user": key}) for key in KEYS] == picks(router_of(weights))
    assert len(set(picks(router))) == 1
    assert all(
        pick(router, "", {"user": n}) == pick(router, "", {"user": n * 1.0}) for n in range(99)
    )


def test_the_choice_is_the_same_in_every_release():
    weights = {"a": 1, "b": 2, "c": 3}
    assert (
        "".join(picks(router_of(weights), KEYS[:40])) == "bbaaabbcccccbacacbbcabccbbaaaabaccbcbbcc"
    )
    router = router_of(weights, {"hash-header": "h"})
    values = [*range(12), 0.5, 2.25, True, False, b"x", b"y", None, [1, "a"], {"k": [2]}, "é"]
    assert "".join(pick(router, "", {"h": each}) for each in values) == "ccbabcccccbacbccccacbc"


@given(
    st.lists(st.tuples(st.integers(0, 40), st.sampled_from([1, 1, 1, 2, 25])), min_size=30),
    st.sampled_from([2**64 - 1, 3 << 62]),
)
def test_the_pick_is_the_best_of_all_lots_as_bindings_come_and_go(toggles, mask):
    """The narrow mask makes hashes tie."""

    def digest(data, seed=0):
        return xxh64_intdigest(data, seed) & mask

    def lot(key, queue, weight):
        drawn = digest(b"s" + key.encode(), digest(f"queue:{queue}".encode()))
        return log(((drawn >> 12) + 0.5) / 2**52) / min(weight, 20), queue

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(consistent_hash, "xxh64_intdigest", digest)
        router, present = router_of({"kept": 1}), [("kept", 1)]
        for pair in [(f"q{number}", weight) for number, weight in toggles]:
            (router.remove if pair in present else router.add)(bound(*pair))
            (present.remove if pair in present else present.append)(pair)
        weights = dict(reversed(present))
        for key in KEYS[:20]:
            assert pick(router, key) == max(lot(key, *each) for each in weights.items())[1]
