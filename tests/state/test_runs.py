import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from exchanged.state import runs
from exchanged.state.sequence_set import SequenceSet, ShortLivedSet

numbers = st.integers(0, 40)
sets = st.sets(numbers)


@given(sets, sets, numbers, numbers)
def test_runs_behave_as_sets(a, b, m, n):
    of_a = runs.of(a)
    assert list(runs.each(of_a)) == sorted(a)
    assert of_a == sorted(set(of_a))
    assert runs.count(of_a) == len(a)
    assert runs.toggle(of_a, runs.of(b)) == runs.of(a ^ b)
    assert runs.join([of_a, runs.of(b - a)]) == runs.of(a | b)
    assert runs.common(of_a, runs.of(b)) == runs.of(a & b)
    assert runs.without(of_a, runs.of(b)) == runs.of(a - b)
    assert runs.between(of_a, m, n) == runs.of({x for x in a if m <= x < n})
    assert runs.split(of_a, n) == (runs.of(sorted(a)[:n]), runs.of(sorted(a)[n:]))
    assert runs.from_proto(runs.to_proto(of_a)) == of_a
    assert runs.of_any([*a, *a]) == runs.of_any(sorted(a)) == runs.common(of_a, of_a) == of_a
    assert [each for run in runs.in_order([*a, *b]) for each in runs.each(run)] == [*a, *b]
    for other in (b, {m, n}):
        changed = of_a[:]
        runs.toggle_in(changed, runs.of(other))
        assert changed == runs.of(a ^ other)


@pytest.mark.parametrize("seed", range(20))
def test_a_sequence_set_behaves_as_a_sorted_set(seed):
    dice = random.Random(seed)
    density = dice.choice([0.5, 0.5, 0.02])
    real, model, top = ShortLivedSet() if seed % 4 == 0 else SequenceSet(), set(), 1
    for _ in range(150):
        size = dice.choice([1, 3, 40, round(300 / density)])
        match dice.choice(["append", "append", "insert", "scatter", "front"]):
            case "append":
                changed = {top + n for n in range(size) if dice.random() < density}
                top += size
                real.add(runs.of(changed))
            case "insert":
                start = dice.randrange(top)
                changed = set(range(start, min(top, start + size))) - model
                real.add(runs.of(changed))
            case "scatter":
                changed = set(dice.sample(sorted(model), min(size, len(model))))
                real.remove(runs.of(changed))
            case "front":
                changed = set(sorted(model)[:size])
                assert real.first(size) == runs.of(changed)
                real.remove(runs.of(changed))
        model ^= changed
        start, end = sorted(dice.randrange(top + 1) for _ in range(2))
        assert real.between(start, end) == runs.of({x for x in model if start <= x < end})
        assert real.between() == runs.of(model)
        assert (len(real), real.lowest()) == (len(model), min(model, default=None))


def test_a_sequence_set_notices_a_change_that_does_not_fit():
    sequences = SequenceSet()
    sequences.add([1, 5])
    with pytest.raises(ValueError, match="added twice"):
        sequences.add([4, 6])
    with pytest.raises(ValueError, match="without being there"):
        sequences.remove([8, 9])


def test_scattered_sequences_take_under_three_bytes_each_and_come_back_from_a_dump():
    dice, sequences, twin = random.Random(1), SequenceSet(), SequenceSet()
    added = sorted(dice.sample(range(0, 50_000_000, 2), 5000))
    for each in added:
        sequences.add([each, each + 1])
    chunks, starts = sequences.dump()
    twin.load(chunks, starts, len(added))
    assert sum(len(chunk) + 50 for chunk in chunks) < 3 * len(added)
    assert list(runs.each(twin.between())) == added
    assert SequenceSet().between() == []
