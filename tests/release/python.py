"""The public names of `exchanged.client`, with their members and arguments."""

import dataclasses
import enum
import inspect
import re
import types
import typing
from inspect import Parameter

from exchanged import client
from tests.release.record import requires

# Programs make these and the errors. The other classes only come from the client, so their
# constructors are private.
_CONSTRUCTED = ("AmqpProperties", "AsyncClient", "Binding", "Client", "Message", "OwnQueue")
_PROTOCOLS = re.compile(r"__(a?(enter|exit|iter|next)|await|len|bool|contains|getitem)__")


def facts():
    for name in client.__all__:
        thing = getattr(client, name)
        if inspect.isclass(thing):
            yield from _class(name, thing)
        elif inspect.isfunction(thing):
            yield from _function(name, thing)
        else:
            yield from (f"{name}: may be {each}" for each in _alternatives(thing))


def _class(name, kind):
    yield f"{name}: is a class"
    for base in kind.__mro__[1:]:
        if base.__name__ in client.__all__ or base in (Exception, enum.Enum, str, int, tuple):
            yield f"{name}: is a subclass of {base.__name__}"
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{key}: is {each.value!r}" for key, each in kind.__members__.items())
        return
    if issubclass(kind, Exception):
        yield f"{name}.code: is {kind.code.name}"
    if name in _CONSTRUCTED or issubclass(kind, Exception):
        yield from _arguments(name, inspect.signature(kind).parameters.values())
    for position, field in enumerate(getattr(kind, "_fields", ())):
        yield f"{name}.{field}: is at position {position}"
    for member, value in _members(kind).items():
        if member.startswith("_") and not _PROTOCOLS.fullmatch(member):
            continue
        if member.startswith("_"):
            yield f"{name}.{member}: is defined"
        elif inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
            yield from _function(f"{name}.{member}", getattr(kind, member))
        else:
            yield f"{name}.{member}: is an attribute"
            if (annotation := _annotation(kind, member, value)) is not Parameter.empty:
                yield f"{name}.{member}: has the type {_show(annotation)}"


def _members(kind):
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("exchanged."):
            if not dataclasses.is_dataclass(base) and inspect.isfunction(base.__init__):
                assigned = re.findall(r"self\.(\w+)(?::.*)? = ", inspect.getsource(base.__init__))
                members |= dict.fromkeys(assigned)
            members |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    return members


def _annotation(kind, member, value):
    if getter := getattr(value, "fget", None) or getattr(value, "func", None):
        return inspect.signature(getter).return_annotation
    declared = (inspect.get_annotations(base) for base in kind.__mro__)
    return next((each[member] for each in declared if member in each), Parameter.empty)


def _function(name, function):
    signature = inspect.signature(function)
    yield f"{name}: is {'a coroutine' if inspect.iscoroutinefunction(function) else 'a'} function"
    yield f"{name}: returns {_show(signature.return_annotation)}"
    yield from _arguments(name, [p for p in signature.parameters.values() if p.name != "self"])


def _arguments(name, parameters):
    required = []
    for position, each in enumerate(parameters):
        subject = f"{name}({each.name})"
        if typing.get_origin(each.annotation) is typing.Unpack:
            (keywords,) = typing.get_args(each.annotation)
            required += keywords.__required_keys__
            for key, annotation in keywords.__annotations__.items():
                yield f"{name}({key}): can be given by keyword"
                yield from _accepts(f"{name}({key})", annotation)
            continue
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{subject}: is {each.kind.description}"
        elif each.default is each.empty:
            required.append(each.name)
        else:
            yield f"{subject}: defaults to {each.default!r}"
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{subject}: can be given at position {position}"
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{subject}: can be given by keyword"
        yield from _accepts(subject, each.annotation)
    yield requires(name, required)


def _accepts(subject, annotation):
    return (f"{subject}: accepts {each}" for each in _alternatives(annotation))


def _alternatives(annotation):
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return sorted(map(_show, typing.get_args(annotation)))
    return [_show(annotation)]


def _show(annotation):
    """Without modules, which are private, and the same in every version of Python."""
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType):
        return " | ".join(_alternatives(annotation))
    if origin:
        return f"{_show(origin)}[{', '.join(map(_show, typing.get_args(annotation)))}]"
    if isinstance(annotation, list):
        return f"[{', '.join(map(_show, annotation))}]"
    if isinstance(annotation, typing.ForwardRef):
        return annotation.__forward_arg__
    if annotation is types.NoneType:
        return "None"
    return "..." if annotation is ... else getattr(annotation, "__name__", str(annotation))
