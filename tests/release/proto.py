"""The elements of proto/, from the descriptors. `make lint` checks that those are current."""

import importlib

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto

from tests.harness import ROOT


def facts():
    for path in ROOT.glob("exchanged/v1/*_pb2.py"):
        module = importlib.import_module(f"exchanged.v1.{path.stem}")
        file = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        yield f"{file.name}: has the package {file.package}"
        yield from _types("", file.message_type, file.enum_type, file.name)
        for service in file.service:
            yield f"{service.name}: is a service in {file.name}"
            for method in service.method:
                takes = "stream " * method.client_streaming + _short(method.input_type)
                gives = "stream " * method.server_streaming + _short(method.output_type)
                yield f"{service.name}.{method.name}: takes {takes} and returns {gives}"


def _types(prefix, messages, enums, file):
    for enum in enums:
        yield f"{prefix}{enum.name}: is an enum in {file}"
        for value in enum.value:
            yield f"{prefix}{enum.name}.{value.name}: is {value.number}"
    for message in messages:
        name = prefix + message.name
        yield f"{name}: is a {'map entry' if message.options.map_entry else 'message'} in {file}"
        for field in message.field:
            yield f"{name}.{field.name}: is field {field.number}, {_type_of(field, message)}"
        yield from _types(f"{name}.", message.nested_type, message.enum_type, file)


def _type_of(field, message):
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    kind = _short(field.type_name) or scalar
    if field.label == field.LABEL_REPEATED:
        return f"repeated {kind}"
    if field.proto3_optional:
        return f"optional {kind}"
    if field.HasField("oneof_index"):
        return f"{kind} in oneof {message.oneof_decl[field.oneof_index].name}"
    return kind


def _short(name):
    return name.removeprefix(".exchanged.v1").removeprefix(".")
