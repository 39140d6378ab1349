"""Walks the services that the daemon itself describes, so a new call cannot be left out."""

import importlib
import pkgutil

import grpc
import pytest
from google.protobuf import descriptor_pool
from google.protobuf.message_factory import GetMessageClass
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import exchanged.v1
from exchanged.v1 import messaging_pb2, topology_pb2
from tests.wire import Wire, message, refused

HEALTH = "grpc.health.v1.Health"
REFLECTION = "grpc.reflection.v1alpha.ServerReflection"


def every_method(site):
    served = ProtoReflectionDescriptorDatabase(site.admin.channel).get_services()
    defined = [
        service.full_name
        for module in pkgutil.iter_modules(exchanged.v1.__path__)
        if module.name.endswith("_pb2")
        for service in importlib.import_module(
            f"exchanged.v1.{module.name}"
        ).DESCRIPTOR.services_by_name.values()
    ]
    assert set(served) == {*defined, HEALTH, REFLECTION}
    services = map(descriptor_pool.Default().FindServiceByName, set(served) - {HEALTH})
    methods = [method for service in services for method in service.methods]
    assert len(methods) > 30
    return methods


def call(wire, method):
    request = GetMessageClass(method.input_type)()
    if method.name == "Consume":
        request.subscribe.vhost = wire.vhost
    elif hasattr(request, "vhost"):
        request.vhost = wire.vhost
    if hasattr(request, "messages"):
        request.messages.append(message())
    path = f"/{method.containing_service.full_name}/{method.name}"
    frames = wire.channel.stream_stream(path)(iter([request.SerializeToString()]), timeout=60)
    return list(map(GetMessageClass(method.output_type).FromString, frames))


@pytest.mark.parametrize(
    "authorization",
    [None, "Basic YWRtaW46d3Jvbmc=", "Basic bm9ib2R5Ong=", "Basic Og==", "Basic !", "Bearer x"],
)
def test_a_stranger_gets_nothing_but_health(site, authorization):
    with Wire(site.daemon.address, site.vhost, authorization=authorization) as stranger:
        for method in every_method(site):
            with refused("UNAUTHENTICATED", "UNAUTHENTICATED"):
                call(stranger, method)
        health = health_pb2_grpc.HealthStub(stranger.channel)
        answer = health.Check(health_pb2.HealthCheckRequest(), timeout=60)
        assert answer.status == answer.SERVING


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_user_without_rights_here_is_denied_every_call(site, elsewhere):
    everything = {right: ["*"] for right in ("configure", "publish", "consume", "inspect")}
    user = site.user(**(everything | {"vhost": "elsewhere"} if elsewhere else {}))
    answered = {}
    for method in every_method(site):
        try:
            (answered[method.name],) = call(user, method)
        except grpc.RpcError as error:
            # Like the list of virtual hosts, it would show only what the user has a right in.
            code = "FAILED_PRECONDITION" if method.name == "GetCluster" else "PERMISSION_DENIED"
            assert error.code().name == code, method.name
    assert answered.keys() == {"ListVhosts", "PublishStream", "ServerReflectionInfo"}
    assert answered["ListVhosts"] == topology_pb2.ListVhostsResponse()
    assert list(answered["PublishStream"].outcomes) == [messaging_pb2.OUTCOME_REFUSED]
    assert answered["PublishStream"].refusals[0].reason == "PERMISSION_DENIED"


def test_all_four_rights_open_every_call_but_the_admins(site):
    user = site.user(configure=["*"], publish=["*"], consume=["*"], inspect=["*"])
    denied = set()
    for method in every_method(site):
        try:
            call(user, method)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.PERMISSION_DENIED:
                denied.add(method.name)
    assert denied == {"DeclareVhost", "DeleteVhost", "Backup", "Drain", "Tunnel"}
