"""exchanged and a real RabbitMQ answer the same AMQP operations alike, except where documented."""

from collections import Counter
from contextlib import nullcontext

import pytest

from tests.interop.differential.differences import AVOIDED
from tests.interop.differential.game import play, play_seed
from tests.interop.differential.neighbour import busy_neighbour
from tests.interop.differential.report import describe, shrink
from tests.interop.differential.scripts import ALIKE, UNLIKE

NAMES = ("RabbitMQ", "exchanged")
SEEDS, STEPS = range(5), 250
MUST_BE_HEARD = [
    *(f"Channel.Close {code}" for code in (403, 404, 405, 406)),
    *("Connection.Close 540", "Connection.CloseOk", "Tx.CommitOk", "Tx.RollbackOk"),
    *("Basic.Ack", "Basic.Nack", "Basic.Return 312", "Basic.Cancel", "Basic.RecoverOk"),
    *("a redelivery", "a dead letter", "a direct reply"),
]


@pytest.fixture(scope="module")
def brokers(rabbitmq, daemon):
    return rabbitmq.address, daemon.amqp_address


@pytest.mark.timeout(600)
def test_random_operations_have_the_same_outcomes(brokers):
    counts = Counter()
    for seed in SEEDS:
        with busy_neighbour(brokers[1]) if seed % 5 == 1 else nullcontext():
            game = play_seed(brokers, seed, STEPS)
        if game.divergence:
            again = f"python -m tests.interop.differential --seed {seed} --steps {STEPS}"
            pytest.fail(f"{again}\n{describe(shrink(brokers, game), NAMES)}", pytrace=False)
        counts += game.counts
    assert [kind for kind in MUST_BE_HEARD if not counts[f"heard {kind}"]] == []


@pytest.mark.parametrize("script", ALIKE)
def test_written_operations_have_the_same_outcomes(brokers, script):
    game = play(brokers, lambda _: ALIKE[script], rules=())
    assert not game.divergence, describe(game, NAMES)


@pytest.mark.parametrize("difference", AVOIDED, ids=lambda rule: rule.__name__)
def test_only_real_differences_are_avoided(brokers, difference):
    steps = UNLIKE[difference]
    assert not play(brokers, lambda _: steps[:-1], rules=()).divergence
    assert play(brokers, lambda _: steps, rules=(), patience=0.2).divergence
    assert not play(brokers, lambda _: steps, rules=[difference]).divergence
