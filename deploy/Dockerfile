# From the repository's root: docker build --file deploy/Dockerfile --build-arg VERSION=$(git describe --always) .
FROM --platform=$BUILDPLATFORM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -o bin/ \
    -ldflags="-s -w -X github.com/foreshard/foreshard/internal/base/process.stamp=$VERSION" \
    ./cmd/foreshard ./examples/loadgen

# It has root certificates and time zones, and no shell.
FROM gcr.io/distroless/static-debian13:nonroot AS runtime
COPY LICENSE /usr/share/doc/foreshard/LICENSE
# By number, or Kubernetes cannot tell that it is not root.
USER 65532:65532

FROM runtime AS loadgen
COPY --from=build /src/bin/loadgen /usr/local/bin/loadgen
ENTRYPOINT ["/usr/local/bin/loadgen"]

# Each stage is a command of this one program.
FROM runtime AS foreshard
COPY --from=build /src/bin/foreshard /usr/local/bin/foreshard
ENTRYPOINT ["/usr/local/bin/foreshard"]
