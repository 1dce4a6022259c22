FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=devel
RUN scripts/release "$VERSION" /out/claimgate && mkdir -p /out/state /out/empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /out/state /var/lib/claimgate
COPY --from=build --chown=65532:65532 /out/empty /tmp
COPY --from=build /out/claimgate /usr/local/bin/claimgate
USER 65532:65532
ENV CLAIMGATE_HTTP_ADDRESS=0.0.0.0
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/claimgate"]
CMD ["serve", "/etc/claimgate/config.yaml"]
