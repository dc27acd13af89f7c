"""gRPC by grpcio, with the messages learnt from the servers' reflection."""

import tomllib

import grpc
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

CHECK = "/grpc.health.v1.Health/Check"


def connect(name, address, ca, holder):
    """`holder` is the path of a folder with an identity in it."""
    files = [ca, holder / "identity.key", holder / "identity.pem"]
    credentials = grpc.ssl_channel_credentials(*[file.read_bytes() for file in files])
    server = ("grpc.ssl_target_name_override", f"{name}.gatepass.internal")
    return grpc.secure_channel(address, credentials, [server, ("grpc.enable_http_proxy", 0)])


def failure(channel, path, message=b""):
    try:
        next(channel.unary_stream(path)(message, timeout=30), None)
    except grpc.RpcError as error:
        return error
    return None


def shuts_out(replica, holder):
    """Whether this one replica refuses the identity in `holder` as revoked."""
    address = f"127.0.0.1:{replica.port}"
    with connect(replica.name, address, replica.folder / "ca.pem", holder) as channel:
        error = failure(channel, CHECK)
    return error is not None and "has been revoked" in error.details()


class Service:
    """The registry, transactions or the issuer of a site that `dev` or `init` made."""

    def __init__(self, site, name):
        self.folder, self.name = site.config.parent, name
        config = tomllib.loads(site.config.read_text())
        self.address = config["services"][name][0]
        self.admin = config["admin"]["identity"]["cert"].rsplit("/", 1)[0]
        database = ProtoReflectionDescriptorDatabase(self.channel(self.admin))
        self.services = list(database.get_services())
        self.pool = descriptor_pool.DescriptorPool(database)

    def channel(self, holder):
        """`holder` is a folder with an identity in it, such as `edge`."""
        ca = self.folder / "authority/ca.pem"
        return connect(self.name, self.address, ca, self.folder / holder)

    def call(self, holder, method, message=None, metadata=()):
        """`method` is like `FlowService/Begin`. Messages are dicts in protobuf's JSON form."""
        path = method if "." in method else f"gatepass.{self.name}.v1.{method}"
        described = self.pool.FindServiceByName(path.split("/")[0])
        described = described.methods_by_name[path.split("/")[1]]
        request = message_factory.GetMessageClass(described.input_type)()
        response = message_factory.GetMessageClass(described.output_type)
        with self.channel(holder) as channel:
            encoded = json_format.ParseDict(message or {}, request).SerializeToString()
            answer = channel.unary_unary(f"/{path}")(encoded, timeout=70, metadata=metadata)
        answer = response.FromString(answer)
        return json_format.MessageToDict(answer, preserving_proto_field_name=True)
