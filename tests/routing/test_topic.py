import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from exchanged.routing.router import Binding, Destination, Envelope
from exchanged.routing.topic import TopicRouter


def words(key):
    return key.split(".") if key else []


def plainly_matches(pattern, key):
    if not pattern:
        return not key
    if pattern[0] == "#":
        return any(plainly_matches(pattern[1:], key[n:]) for n in range(len(key) + 1))
    return bool(key) and pattern[0] in ("*", key[0]) and plainly_matches(pattern[1:], key[1:])


def bound(pattern, queue="q"):
    return Binding("e", Destination("queue", queue), pattern)


def matched(router, key):
    return {destination.name for destination in router.match(Envelope(key, b""))}


@pytest.mark.parametrize(
    ("pattern", "key", "expected"),
    [
        ("", "", True),
        ("#", "", True),
        ("*", "", False),
        ("#.#", "", True),
        ("", "a", False),
        ("a.*.b", "a..b", True),
        ("a.b", "a..b", False),
        ("*.*", ".", True),
        ("a.#", "a", True),
        ("a.#.b", "a.b", True),
        ("a*", "ab", False),
        ("a#", "a#", True),
        ("a.b", "a.*", False),
        ("a.b", "#", False),
        ("A", "a", False),
    ],
)
def test_wildcards_are_whole_words_of_the_pattern(pattern, key, expected):
    router = TopicRouter({})
    router.add(bound(pattern))
    assert bool(matched(router, key)) is expected


dotted = st.lists(st.sampled_from(["a", "b", "", "*", "#", "a#"]), max_size=6).map(".".join)


@settings(max_examples=400)
@given(
    st.dictionaries(st.tuples(dotted, st.sampled_from("pqr")), st.booleans(), max_size=12),
    st.lists(dotted, min_size=1, max_size=12),
)
def test_the_trie_agrees_with_a_plain_matcher_as_bindings_come_and_go(stays, keys):
    router = TopicRouter({})
    for pair in stays:
        router.add(bound(*pair))
    for pair, kept in stays.items():
        if not kept:
            router.remove(bound(*pair))
    for key in keys:
        assert matched(router, key) == {
            queue
            for (pattern, queue), kept in stays.items()
            if kept and plainly_matches(words(pattern), words(key))
        }


def test_a_pattern_that_would_make_a_backtracking_matcher_run_for_ever_is_decided():
    router = TopicRouter({})
    router.add(bound("#.a." * 60 + "b"))
    assert matched(router, "a." * 126 + "c") == set()
    assert matched(router, "a." * 126 + "b") == {"q"}


def test_unbinding_leaves_no_nodes_behind():
    router = TopicRouter({})
    bindings = [bound(pattern) for pattern in ("a.b.c", "a.#", "a.#.#", "", "*")]
    for each in bindings:
        router.add(each)
    for each in bindings:
        router.remove(each)
    assert router._root.is_empty
