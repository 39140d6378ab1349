"""The `completion` command: a script for each shell, and the candidates that those scripts fetch.

Typer's own scripts put names on the command line unquoted, and break at the colon of --server.
"""

import enum
import re
import shlex
from collections.abc import Iterable
from typing import Annotated, Any

import typer

from exchanged.cli import credentials
from exchanged.cli.output import escape, say
from exchanged.client import Client, ExchangedError

_PATIENCE = 1.0

# Which parameters name something that the daemon can list.
_LISTS = {
    **dict.fromkeys(["queue", "to_queue", "reached_queue"], "queue"),
    **dict.fromkeys(["exchange", "source"], "exchange"),
    **dict.fromkeys(["vhost", "vhosts"], "vhost"),
}


class Shell(enum.Enum):
    BASH = "bash"
    ZSH = "zsh"
    FISH = "fish"


_SCRIPTS = {
    Shell.BASH: """\
_exchanged() {
    local word
    COMPREPLY=()
    while IFS= read -r word; do
        COMPREPLY+=("$2$word")
    done < <(exchanged completion bash --line "${COMP_LINE:0:COMP_POINT}" 2>/dev/null)
}
complete -o default -F _exchanged exchanged
""",
    Shell.ZSH: """\
#compdef exchanged
_exchanged() {
    local line="${words[1,CURRENT-1]} $QIPREFIX$PREFIX"
    local -a found=(${(f)"$(exchanged completion zsh --line "$line" 2>/dev/null)"})
    compadd -a found || _files
}
if [[ $funcstack[1] == _exchanged ]]; then _exchanged; else compdef _exchanged exchanged; fi
""",
    Shell.FISH: """\
function __exchanged_complete
    set -l line (commandline --cut-at-cursor --current-process | string collect)
    set -l found (exchanged completion fish --line "$line" 2>/dev/null)
    string join -- \\n $found
    set -q found[1]; or __fish_complete_path (commandline --cut-at-cursor --current-token)
end
complete --command exchanged --no-files --arguments '(__exchanged_complete)'
""",
}


def completion(
    context: typer.Context,
    shell: Annotated[Shell, typer.Argument(metavar="SHELL", help="bash, zsh or fish.")],
    line: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Print the script that makes a shell complete this command.

    For bash, put this in ~/.bashrc: eval "$(exchanged completion bash)"
    """
    if line is None:
        for part in _SCRIPTS[shell].splitlines():
            say(part)
        return
    words, typed, quote = _split(line)
    for word in _candidates(context.find_root().command, words[1:], typed):
        if word and word.startswith(typed) and word == escape(word):
            # Bash does not quote candidates. Its script prepends the part that is already typed.
            say(_for_bash(word.removeprefix(typed), quote) if shell is Shell.BASH else word)


def _split(line: str) -> tuple[list[str], str, str]:
    """Splits a line into its complete words, the partial last word, and that word's open quote."""
    for quote in "", "'", '"':
        try:
            # Append a dot, so that shlex keeps a last word that is still empty.
            *words, last = shlex.split(f"{line}.{quote}")
        except ValueError:
            continue
        return words, last[:-1], quote
    return [], "", ""


def _for_bash(text: str, quote: str) -> str:
    if not quote:
        return re.sub(r"[^\w./+,%-]", r"\\\g<0>", text)
    return re.sub(r"'" if quote == "'" else r'["$`\\!]', rf"{quote}\\\g<0>{quote}", text)


def _candidates(command: Any, words: list[str], typed: str) -> Iterable[str]:
    path = []
    while words and words[0] in getattr(command, "commands", {}):
        path.append(words.pop(0))
        command = command.commands[path[-1]]
    options = [p for p in command.params if p.param_type_name == "option" and not p.hidden]
    valued = {flag: option for option in options if not option.is_flag for flag in option.opts}
    arguments = [p for p in command.params if p.param_type_name == "argument"]

    pending, flags_ended = None, False
    for word in words:
        if pending:
            pending = None
        elif flags_ended or not word.startswith("-"):
            arguments = arguments[1:]
        else:
            pending, flags_ended = valued.get(word), word == "--"

    flag, equals, _ = typed.partition("=")
    if pending:
        return _values(command, path, pending, words[:-1])
    if equals and flag in valued:
        return (f"{flag}={value}" for value in _values(command, path, valued[flag], words))
    if typed.startswith("-") and not flags_ended:
        return [*(flag for o in options for flag in o.opts + o.secondary_opts), "--help"]
    if hasattr(command, "commands"):
        return [] if words else [name for name, c in command.commands.items() if not c.hidden]
    return _values(command, path, arguments[0], words) if arguments else []


def _values(command: Any, path: list[str], parameter: Any, words: list[str]) -> list[str]:
    context = command.make_context(path[-1], list(words), resilient_parsing=True)
    deleted = path[0] == "delete" and parameter.name == "name"
    kind = path[-1] if deleted else _LISTS.get(parameter.name)
    if kind is None or "server" not in context.params:
        return [item.value for item in parameter.shell_complete(context, "") if item.value]
    server, vhost = context.params["server"], context.params.get("vhost")
    try:
        with Client(server, vhost=vhost, timeout=_PATIENCE, **credentials.given()) as client:
            return [entry.name for entry in getattr(client, f"list_{kind}s")()]
    except (ExchangedError, ValueError):
        return []
