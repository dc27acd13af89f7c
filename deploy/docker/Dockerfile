# From the top of the repository: docker build -f deploy/docker/Dockerfile -t gatepass .

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked --package gatepass

FROM debian:bookworm-slim
# The system's roots verify OpenID providers and the mail server.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/target/dist/gatepass /usr/bin/
# A new volume takes its owner from this folder.
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/gatepass
USER 10001:10001
ENV GATEPASS_CONFIG=/etc/gatepass/gatepass.toml
ENTRYPOINT ["/usr/bin/gatepass"]
CMD ["--help"]
