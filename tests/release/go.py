"""The exported names of the Go client, with their signatures."""

import re

from tests.harness import ROOT
from tests.release.source import one_line, outside_brackets, split, without_comments

_CLIENT = ROOT / "clients/go"
_FUNCTION = re.compile(r"^func (?:\((?:\w+ )?(\*?)([A-Z]\w*)(?:\[.*?\])?\) )?([A-Z]\w*)", re.M)
_DECLARATION = re.compile(r"^(type|const|var) (?:\(\n((?s:.*?))^\)|(.*\{\n(?s:.*?)^\}|.*))", re.M)


def facts():
    module = re.search(r"^module (\S+)", (_CLIENT / "go.mod").read_text(), re.M)[1]
    yield f"go.mod: names the module {module}"
    for file in _CLIENT.glob("*.go"):
        if not file.name.endswith("_test.go"):
            yield from _file(without_comments(file.read_text()))
    for file in _CLIENT.glob("v1/*.go"):
        for fact in _file(without_comments(file.read_text())):
            # Fields, their getters and enum values follow from the record of proto/.
            if re.match(r"\w+: is a (type|function|package)|\w+Client\.", fact):
                yield f"v1.{fact}"


def _file(text):
    yield re.search(r"^package (\w+)", text, re.M)[1] + ": is a package"
    for found in _FUNCTION.finditer(text):
        pointer, receiver, name = found.groups()
        rest = text[found.end() :]
        body = next(at for at, token in outside_brackets(rest) if rest[at - 1 : at + 1] == " {")
        if receiver:
            yield f"{receiver}.{name}: is a method of {pointer}{receiver}, {one_line(rest[:body])}"
        else:
            yield f"{name}: is a function, {one_line(rest[:body])}"
    for keyword, group, single in _DECLARATION.findall(text):
        if keyword == "type":
            # As Go's own lexer does, this ends each line with a semicolon.
            for declaration in split(re.sub(r"(?<=[^{(,\s])[ \t]*\n", ";\n", group or single), ";"):
                yield from _type(declaration)
        else:
            yield from _values(keyword, split(group or single, "\n"))


def _type(declaration):
    name, _, definition = declaration.partition(" ")
    if not name[0].isupper():
        return
    if not (found := re.fullmatch(r"(struct|interface) ?\{(.*)\}", definition)):
        # What an option does to private settings is no part of the interface.
        yield f"{name}: is a type, {re.sub(r'[*][a-z][A-Za-z]*(?=[)])', 'private', definition)}"
        return
    yield f"{name}: is a type, {found[1]}"
    for member in split(re.sub("`.*?`", "", found[2]), ";"):
        if re.fullmatch(r"\*?(\w+\.)?[A-Z]\w*", member):
            yield f"{name}: embeds {member}"
        elif parts := re.fullmatch(r"(\w+(?:, \w+)*) ?(.+)", member):
            for field in filter(_is_exported, parts[1].split(", ")):
                yield f"{name}.{field}: has the type {parts[2]}"


def _values(keyword, lines):
    definition = ""
    for index, line in enumerate(lines):
        names, own = re.fullmatch(r"(\w+(?:, \w+)*) ?(.*)", line).groups()
        # A constant without a value repeats the one before it.
        definition = own or definition
        for name in filter(_is_exported, names.split(", ")):
            if keyword == "const":
                yield f"{name}: is a constant, {definition.replace('iota', str(index))}"
            else:
                yield f"{name}: is a variable {definition.partition('=')[0]}".rstrip()


def _is_exported(name):
    return name[0].isupper()
