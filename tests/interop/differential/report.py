"""Cuts a divergence down to the steps that it needs, and tells of it."""

import time
from dataclasses import replace

from tests.interop.differential.content import Content
from tests.interop.differential.game import play

SHRINKING_SECONDS = 60
HASTY_SECONDS = 0.05


def shrink(addresses, game, seconds=SHRINKING_SECONDS):
    """A shorter game that diverges at the same kind of step, or else the same game."""
    deadline = time.monotonic() + seconds
    steps, last = game.steps, game.steps[-1].command.name

    def diverges(candidate):
        nonlocal steps
        if time.monotonic() > deadline:
            return False
        tried = play(addresses, lambda _: candidate, HASTY_SECONDS)
        if found := bool(tried.divergence) and tried.steps[-1].command.name == last:
            steps = tried.steps
        return found

    for keep in _guesses(steps[-1]):
        diverges([step for step in steps[:-1] if keep(step)] + steps[-1:])
    size = len(steps)
    while size > 1:
        size = max(1, min(size, len(steps)) // 2)
        for start in reversed(range(0, len(steps) - 1, size)):
            if start < len(steps) - 1:
                diverges(steps[:start] + steps[min(start + size, len(steps) - 1) :])
    for simplify in (_once, _bare):
        for place in range(len(steps)):
            if place < len(steps) and (simple := simplify(steps[place])) != steps[place]:
                diverges([*steps[:place], simple, *steps[place + 1 :]])
    shrunk = play(addresses, lambda _: steps)
    return shrunk if shrunk.divergence else game


def describe(game, names):
    lines = [f"{number:>4}  {step}" for number, step in enumerate(game.steps, 1)]
    for subject, sides in game.divergence.items():
        lines.append(f"  then, {subject}:")
        for name, said in zip(names, sides, strict=True):
            lines += [f"    {name:<10} {line}" for line in said or ["(nothing)"]]
    return "\n".join(lines)


def _guesses(last):
    """Which steps may be enough. A good guess saves many long games."""
    yield lambda step: step.command.name.endswith(".Declare")
    yield lambda step: step.command.name.startswith(("Queue.", "Exchange."))
    yield lambda step: step.channel == last.channel or step.command.name.endswith(".Declare")
    yield lambda step: "Exchange" not in step.command.name and not step.command["exchange"]


def _once(step):
    return replace(step, copies=1)


def _bare(step):
    if not step.command.content:
        return step
    return replace(
        step, command=replace(step.command, content=Content({}, step.command.content.body[:4]))
    )
