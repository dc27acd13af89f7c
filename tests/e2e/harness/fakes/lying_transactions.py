"""A transactions service that lies, on loopback and with the identity of the test site's own."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import grpc
from google.protobuf import message_factory

from harness.process import free_port
from harness.rpc import Service


class LyingTransactions(grpc.GenericRpcHandler):
    """It gets each honest answer from the real service, and a test may then change it."""

    def __init__(self, site):
        self.site, self.address, self.lies = site, f"127.0.0.1:{free_port()}", {}
        self.server = grpc.server(ThreadPoolExecutor(8), [self])

    def start(self):
        """The real service must be running."""
        self.real = Service(self.site, "transactions")
        self.channel = self.real.channel("issuer")
        key, chain, ca = (
            (self.site.setup / "transactions" / name).read_bytes()
            for name in ("identity.key", "identity.pem", "ca.pem")
        )
        credentials = grpc.ssl_server_credentials([(key, chain)], ca, require_client_auth=True)
        self.server.add_secure_port(self.address, credentials)
        self.server.start()

    @contextlib.contextmanager
    def lying(self, method, change):
        """`method` is like `GrantService/Inspect`, and `change` edits its answer in place."""
        service, name = f"gatepass.transactions.v1.{method}".split("/")
        described = self.real.pool.FindServiceByName(service).methods_by_name[name]
        told = []

        def lie(encoded):
            answer = message_factory.GetMessageClass(described.output_type).FromString(encoded)
            change(answer)
            told.append(answer)
            return answer.SerializeToString()

        self.lies[f"/{service}/{name}"] = lie
        try:
            yield
        finally:
            del self.lies[f"/{service}/{name}"]
        assert told, f"the issuer never called {method}"

    def service(self, call):
        def relay(request, context):
            try:
                answer = self.channel.unary_unary(call.method)(request, timeout=10)
            except grpc.RpcError as error:
                context.set_trailing_metadata(error.trailing_metadata())
                context.abort(error.code(), error.details())
            return self.lies.get(call.method, bytes)(answer)

        return grpc.unary_unary_rpc_method_handler(relay)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.stop(0).wait()
