"""What a broker said to a step, in terms that hold for any broker.

Names that the broker makes up give way to numbered ones, and a confirm of many becomes many.
Deliveries that one step sends to several consumers of a channel may come in any order, so their
tags are shared out afresh, by consumer. `as_sent` turns names and tags back.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from tests.interop.differential import differences
from tests.interop.differential.commands import REPLY_TO, Command

MADE_UP = ("amq.gen-", "amq.ctag-", f"{REPLY_TO}.")
CONFIRMS = ("Basic.Ack", "Basic.Nack")


@dataclass
class _Numbering:
    real_tags: dict = field(default_factory=dict)
    next_confirm: int | None = None


class Transcript:
    def __init__(self):
        self._aliases = {}
        self._numberings = defaultdict(_Numbering)

    def opened(self, channel):
        self._numberings.pop(channel, None)

    def begin(self, step):
        self._step, self._heard = step, []
        self.unconfirmed = []
        numbering = self._numberings[step.channel]
        if step.command.name == "Confirm.Select":
            numbering.next_confirm = numbering.next_confirm or 1
        elif step.command.name == "Basic.Publish" and (first := numbering.next_confirm):
            numbering.next_confirm += step.copies
            self.unconfirmed = list(range(first, numbering.next_confirm))

    def as_sent(self):
        step, real = self._step, {alias: name for name, alias in self._aliases.items()}
        fields = {
            name: real.get(value, value) if isinstance(value, str) else value
            for name, value in step.command.fields.items()
        }
        if tag := step.command["delivery_tag"]:
            fields["delivery_tag"] = self._numberings[step.channel].real_tags.get(tag, tag)
        command = replace(step.command, fields=fields)
        if step.copies == 1:
            return [command]
        bodies = (b"%b/%d" % (command.content.body, n) for n in range(step.copies))
        return [replace(command, content=command.content._replace(body=body)) for body in bodies]

    def alias(self, value):
        for prefix in MADE_UP:
            if isinstance(value, str) and value.startswith(prefix):
                return self._aliases.setdefault(value, f"{prefix}{len(self._aliases)}")
        return value

    def add(self, channel, command):
        if command.name in CONFIRMS:
            last = command["delivery_tag"]
            earlier = [tag for tag in self.unconfirmed if tag < last and command["multiple"]]
            for tag in [*earlier, last]:
                self._heard.append((channel, Command(command.name, {"delivery_tag": tag})))
            self.unconfirmed = [tag for tag in self.unconfirmed if tag not in [*earlier, last]]
            return
        if content := command.content:
            content = content._replace(properties=self._aliased(content.properties))
        command = Command(command.name, self._aliased(command.fields), content)
        self._heard.append((channel, differences.allow(command)))

    def streams(self):
        streams, tags = defaultdict(list), defaultdict(list)
        for channel, command in self._heard:
            if command.name == "Basic.Deliver":
                tags[channel].append(command["delivery_tag"])
        for channel, command in sorted(self._heard, key=lambda each: each[1]["consumer_tag"] or ""):
            if command.name == "Basic.Deliver":
                tag = tags[channel].pop(0)
                self._numberings[channel].real_tags[tag] = command["delivery_tag"]
                command = replace(command, fields=command.fields | {"delivery_tag": tag})
            streams[channel, command["consumer_tag"] or ""].append(command)
        if self._step.copies > 1 and (answers := streams.get((self._step.channel, ""))):
            # Confirms may overtake each other, and the returns of later messages.
            answers.sort(key=lambda command: (command.name, command["delivery_tag"]))
        return dict(streams)

    def _aliased(self, fields):
        return {name: self.alias(value) for name, value in fields.items()}
