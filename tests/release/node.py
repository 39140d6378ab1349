"""The exports of the Node client, with their members and arguments."""

import json
import re

from tests.harness import ROOT
from tests.release.record import requires
from tests.release.source import one_line, outside_brackets, split, without_comments

_CLIENT = ROOT / "clients/node"
_MEMBER = re.compile(r"^  (?!private |protected |[a-z *]*#)(?=[a-zA-Z\[*])", re.M)
_MODIFIERS = re.compile(r"((?:(?:public|override|readonly|static|async|get|set) )*)\*?")
_NAME = re.compile(r"(\w+|\[.*?\])(\??)")


def facts():
    package = json.loads((_CLIENT / "package.json").read_text())
    yield from (f"{package['name']}{path[1:]}: can be imported" for path in package["exports"])
    for module in re.findall(r'export \* from "./generated/(.*).js"', _read("v1")):
        yield f"v1: exports all of {module}"
    for types, names, module in re.findall(
        r'export (type )?\{(.*?)\} from "\./(\S+)\.js"', _read("index"), re.DOTALL
    ):
        for entry in split(names, ","):
            original, _, alias = entry.removeprefix("type ").partition(" as ")
            name = alias or original
            yield f"{name}: is exported as a type"
            if not types and not entry.startswith("type "):
                yield f"{name}: is exported as a value"
            yield from _declaration(name, original, module)
    for file in _CLIENT.glob("src/*.ts"):
        calls = r'\b(?:variable|setting|toggle)\((?:[^()]*, )?"([A-Z_]+)"\)'
        for variable in re.findall(calls, file.read_text()):
            yield f"EXCHANGED_{variable}: is read"


def _read(module):
    return without_comments((_CLIENT / f"src/{module}.ts").read_text())


def _declaration(name, original, module):
    text = _read(module)
    start = rf"^(?:export )?(?:abstract |async )?(class|interface|type|function|const) {original}\b"
    if not (found := re.search(start, text, re.M)):
        raise LookupError(f"index.ts exports {original}, which {module}.ts does not declare")
    kind, rest = found[1], text[found.end() :]
    head = _head(rest, ends=";" if kind == "type" else ";={")
    if kind == "function":
        yield from _function(name, one_line(head))
    elif kind == "type":
        yield from (f"{name}: may be {each}" for each in split(head.partition("=")[2], "|"))
    elif kind == "const":
        yield f"{name}: is a constant{one_line(head)}"
    else:
        body = re.match(r"\{\}|\{(.*?)^\}", rest[len(head) :], re.M | re.DOTALL)[1] or ""
        for relation, others in re.findall(r"(extends|implements) (.*?)(?= implements|$)", head):
            for other in split(others, ","):
                if kind == "class":
                    yield f"{name}: {relation} {other}"
                else:
                    body += _body_of_interface(other, module)
        if kind == "class":
            yield from _class(name, body)
        else:
            yield from _object(name, body, is_input=name.endswith("Options"))


def _body_of_interface(name, module):
    """With all that it inherits, since the interfaces that it extends may be private."""
    text = _read(module)
    if found := re.search(rf"interface {name}\b(?: extends (.*))? \{{((?s:.*?))^\}}", text, re.M):
        parents = split(found[1] or "", ",")
        return found[2] + "".join(_body_of_interface(each, module) for each in parents)
    imported = re.search(rf'import [^;]*\b{name}\b[^;]* from "\./(\S+)\.js"', text)
    return _body_of_interface(name, imported[1]) if imported else ""


def _head(text, ends=";={"):
    """A declaration up to its body or its value. A brace after a colon or a bar begins a type."""
    for at, token in outside_brackets(text):
        if token in set(ends) and not (token == "{" and text[:at].rstrip().endswith((":", "|"))):
            return text[:at]
    return text


def _class(name, body):
    for start in _MEMBER.finditer(body):
        head = one_line(_head(body[start.end() :]))
        modifiers = _MODIFIERS.match(head)
        member = _NAME.match(head, modifiers.end())
        subject, rest = f"{name}.{member[1]}", head[member.end() :]
        if "static" in modifiers[1]:
            subject = f"static {subject}"
        if "get " in modifiers[1]:
            yield f"{subject}: is a property{rest.removeprefix('()')}"
        elif rest.startswith(("(", "<")):
            yield from _function(subject, rest)
        else:
            yield f"{subject}: is a property{member[2]}{rest}"


def _function(name, signature):
    opening, closing = [at for at, token in outside_brackets(signature) if token in "()"][:2]
    yield f"{name}: returns {signature[closing + 1 :].removeprefix(': ') or 'its instance'}"
    required = []
    for position, parameter in enumerate(split(signature[opening + 1 : closing], ",")):
        declared, *default = split(parameter, "=")
        label, *kind = split(declared, ":")
        argument = f"argument {position}" if "{" in label else label.split()[-1].rstrip("?")
        subject = f"{name}({argument})"
        yield f"{subject}: is at position {position}"
        if label.startswith(("readonly ", "public ")):
            yield f"{name.removesuffix('.constructor')}.{argument}: is a property" + "".join(
                f": {each}" for each in kind
            )
        if default:
            yield f"{subject}: defaults to {default[0]}"
        elif not label.endswith("?") and not label.startswith("..."):
            required.append(argument)
        yield from _accepts(subject, ": ".join(kind))
    yield requires(name, required)


def _accepts(subject, kind):
    alternatives = split(kind, "|")
    for each in alternatives:
        if len(alternatives) == 1 and (found := re.fullmatch(r"\{(.*)\}(\[\])?", each)):
            yield from _object(subject + (found[2] or ""), found[1], is_input=True)
        else:
            yield f"{subject}: accepts {each}"


def _object(name, body, is_input):
    """What a program passes may come to accept more. What it is given may gain members."""
    required = []
    for member in split(body, ";"):
        found = _NAME.match(member := member.removeprefix("readonly "))
        subject, kind = f"{name}.{found[1]}", member[found.end() :].removeprefix(": ")
        if is_input:
            required += [] if found[2] else [found[1]]
            yield from _accepts(subject, kind)
        else:
            yield f"{subject}: is a property{found[2]}: {kind}"
    if is_input:
        yield requires(name, required)
