"""Plays the same steps against two brokers, and finds the first at which they part."""

import time
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial

from tests.interop.differential.commands import Step
from tests.interop.differential.differences import AVOIDED
from tests.interop.differential.generator import generate
from tests.interop.differential.player import Player
from tests.interop.differential.races import RACES
from tests.interop.differential.view import View

PATIENCE_SECONDS = 5
"""How long brokers that seem to differ get to catch up. RabbitMQ's counts can overtake its work."""


@dataclass
class Game:
    steps: list[Step] = field(default_factory=list)
    """Those that were played."""
    divergence: dict[str, tuple[list[str], list[str]]] = field(default_factory=dict)
    """After the last step: for each subject on which they differ, what each broker says."""
    counts: Counter = field(default_factory=Counter)


def play_seed(addresses, seed, length):
    return play(addresses, partial(generate, seed, length))


def play(addresses, script, patience=PATIENCE_SECONDS, rules=(*AVOIDED, *RACES)):
    """`script` takes a view that is kept up to date, and gives the steps."""
    game, view = Game(), View()
    with ExitStack() as stack:
        players = [stack.enter_context(closing(Player(address))) for address in addresses]
        for step in script(view):
            if rule := next((rule for rule in rules if rule(view, step)), None):
                game.counts[f"left out: {rule.__name__}"] += 1
                continue
            game.steps.append(step)
            outcome, game.divergence = _compare(players, step, patience)
            if game.divergence:
                break
            view.update(step, outcome)
            game.counts.update(_kinds(step, outcome))
    return game


def _compare(players, step, patience):
    player = None
    try:
        for player in players:
            player.play(step)
        deadline = time.monotonic() + patience
        while True:
            outcomes = []
            for player in players:
                outcomes.append(player.settle())
            if outcomes[0] == outcomes[1]:
                return outcomes[0], {}
            if time.monotonic() > deadline:
                break
    except (OSError, AssertionError) as error:
        return None, {"failure": tuple([repr(error)] * (each is player) for each in players)}
    first, second = (outcome.facts() for outcome in outcomes)
    sides = {key: (first.get(key, []), second.get(key, [])) for key in sorted(first | second)}
    unlike = {subject: (a, b) for subject, (a, b) in sides.items() if a != b}
    # The facts shorten what is long, and that may be where the difference is.
    return None, unlike or {"in full": tuple([repr(outcome)] for outcome in outcomes)}


def _kinds(step, outcome):
    yield f"sent {step.command.name}"
    for commands in outcome.heard.values():
        for command in commands:
            yield f"heard {command.name} {command['reply_code'] or ''}".strip()
            properties = command.content.properties if command.content else {}
            if command["redelivered"]:
                yield "heard a redelivery"
            if any(key == "x-death" for key, _, _ in properties.get("headers", ())):
                yield "heard a dead letter"
            if command.name == "Basic.Deliver" and command["routing_key"].startswith("amq.rabbit"):
                yield "heard a direct reply"
