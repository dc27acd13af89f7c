"""Lists the gateways that wait for review at `gatepass dev`, over gRPC."""

import tomllib
from pathlib import Path

import grpc
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha import proto_reflection_descriptor_database as reflection

site = Path("gatepass-dev")
address = tomllib.loads((site / "gatepass.toml").read_text())["services"]["registry"][0]
files = [
    (site / "admins/dev" / name).read_bytes() for name in ("ca.pem", "identity.key", "identity.pem")
]
name = ("grpc.ssl_target_name_override", "registry.gatepass.internal")
channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(*files), [name])

pool = descriptor_pool.DescriptorPool(reflection.ProtoReflectionDescriptorDatabase(channel))
service = pool.FindServiceByName("gatepass.registry.v1.GatewayAdminService")
method = service.methods_by_name["ListGateways"]
Request, Response = map(message_factory.GetMessageClass, (method.input_type, method.output_type))
call = channel.unary_unary(
    f"/{service.full_name}/{method.name}", Request.SerializeToString, Response.FromString
)
for gateway in call(Request(status="GATEWAY_STATUS_PENDING")).gateways:
    print(gateway.consumer_key, gateway.details.name)
