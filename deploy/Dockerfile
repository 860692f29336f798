# From the repository's root:
#   docker build -f deploy/Dockerfile -t kwise .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
ARG VERSION=devel
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X kwise/internal/cli.release=$VERSION" -o /kwise .

FROM scratch
LABEL org.opencontainers.image.title="kwise" \
      org.opencontainers.image.licenses="Apache-2.0"
# The roots verify backends that are reached over TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/LICENSE /usr/share/doc/kwise/
COPY --from=build /kwise /usr/bin/kwise
# A number, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 8080 9090
ENTRYPOINT ["/usr/bin/kwise"]
CMD ["run", "--config", "/etc/kwise/kwise.yaml"]
