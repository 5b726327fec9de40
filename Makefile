# Go alone builds everything. The other targets say what more they need.

PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
# The release, then the number of commits, so that every package is an upgrade.
VERSION ?= 0.1.$(shell git rev-list --count HEAD 2>/dev/null || echo 0)
ARCHITECTURES := amd64 arm64
OTHER_ARCHITECTURES := arm s390x
PACKAGING := cmd/bfd-agent/packaging

export CGO_ENABLED ?= 0
# gRPC's tracing, which we never turn on, uses templates. They call methods by name, so with
# them the linker has to keep every exported method: a third of the program. net/http serves
# only the metrics, without TLS, and so needs no HTTP/2.
export GOFLAGS += -trimpath -buildvcs=false -tags=grpcnotrace,nethttpomithttp2
export PATH := $(CURDIR)/bin/tools:/usr/lib/frr:$(PATH):/usr/sbin:/sbin
BUILD = go build -ldflags '-X main.version=$(VERSION) $(STRIP)'

# The tools, pinned. Each is built into bin/tools when it is first needed.
golangci-lint := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
gnmi_cli := github.com/openconfig/gnmi/cmd/gnmi_cli@v0.14.1
apidiff := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
nfpm := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
protoc-gen-go := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
protoc-gen-go-grpc := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2

.PHONY: build lab demo demo-chassis bench test soak test-vm test-cross test-package fuzz lint generate install package image clean

build:
	$(BUILD) -o bin/ ./cmd/bfd-agent ./cmd/bfdctl

lab: build
	$(BUILD) -o bin/ ./cmd/bfd-lab

demo: lab
	bin/bfd-lab demo

# Needs root, bird2 and frr.
demo-chassis: lab
	bin/bfd-lab demo-chassis

# Needs root, bird2 and frr, on Debian. MEASURES picks some; a full run rewrites the figures in docs/.
bench: lab
	.ci/unpack bird3 3 trixie
	bin/bfd-lab bench --page docs/performance.md $(MEASURES)

# A test that needs root or a peer skips, unless CI is set. RACE=1 needs a C compiler.
PACKAGES ?= ./...
test:
	@export BFD_TEST_SKIPS=$$(mktemp); trap 'rm -f "$$BFD_TEST_SKIPS"' EXIT; \
	$(if $(RACE),CGO_ENABLED=1) go run ./cmd/internal/gotest $(if $(RACE),-race) -count=1 -p 3 -parallel 5 -timeout 15m $(TESTFLAGS) -- $(PACKAGES); \
	status=$$?; \
	sort "$$BFD_TEST_SKIPS" | awk -f .ci/skipped.awk; \
	exit $$status

# Long random walks: simulated, on the real kernel, and beside bfdd. Needs root and frr. SEED repeats one.
SEED ?= $(shell date +%s)
STEPS ?= 400
soak:
	go test -count=1 -timeout 0 ./agent -run Model -seeds 5000
	CI=true go test -count=1 -timeout 0 -v ./cmd/e2e -run RandomWalk -walk.seed $(SEED) -walk.steps $(STEPS)
	CI=true go test -count=1 -timeout 0 -v ./cmd/e2e -run BFDDAndTheAgent -walk.seed $(SEED) -differential.steps 200

# Needs root, qemu-system-x86, busybox-static, cpio, kmod, libteam-utils, wireguard-tools and systemd, on Debian 12.
test-vm: build bin/tools/nfpm
	.ci/packages
	go test -c -tags vm -o bin/vm/ ./cmd/e2e ./hal/auto
	.ci/vm

# Needs qemu-user. It builds without optimizing, which takes half the time.
QUICKLY := -gcflags 'all=-N -l -dwarf=false'
test-cross:
	for arch in $(OTHER_ARCHITECTURES); do \
		GOARCH=$$arch $(BUILD) $(QUICKLY) -o bin/cross/$$arch/ ./cmd/bfd-agent ./cmd/bfdctl && \
		GOARCH=$$arch go test $(QUICKLY) -vet=off -exec qemu-$$arch ./hal/wire ./agent/internal/session || exit; \
	done

# Needs root, git, bird2, rpm, systemd, skopeo, umoci, runc, kubectl, kube-apiserver and etcd.
test-package: package image
	PATH="$$PATH:$(CURDIR)/bin/kubernetes/bin" BFD_TEST_BIN=$(CURDIR)/bin go test -count=1 -tags packaged -run Packaged ./cmd/e2e

FUZZTIME ?= 20s
fuzz:
	grep -r --include '*_test.go' -o '^func Fuzz[A-Za-z0-9]*' . | while IFS=': ' read -r file _ target; do \
		go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 50x "$$(dirname "$$file")" || exit; \
	done

lint: bin/tools/golangci-lint bin/tools/apidiff
	go vet -tags vm,packaged,unstable ./...
	golangci-lint run
	.ci/apidiff

# Needs Debian 12's clang, llvm, libbpf-dev, protobuf-compiler and libprotobuf-dev.
generate: bin/tools/protoc-gen-go bin/tools/protoc-gen-go-grpc
	BPF2GO_CFLAGS="-O2 -g -I/usr/include/$$(uname -m)-linux-gnu" go generate ./...

bin/tools/%:
	GOBIN=$(CURDIR)/bin/tools go install $($*)

# Static programs for any architecture of Go's, as in make bin/linux-arm64.
bin/linux-%: STRIP := -s
bin/linux-%: FORCE
	GOARCH=$* $(BUILD) -o $@/ ./cmd/bfd-agent ./cmd/bfdctl
FORCE:

# After make, this needs no Go, which sudo may not find.
bin/bfd-agent: go.mod $(shell find agent cmd hal platform -name '*.go' -o -name '*.o')
	$(MAKE) build

install: bin/bfd-agent
	$(PACKAGING)/install bin '$(DESTDIR)' '$(PREFIX)' '$(SYSCONFDIR)'

package: build bin/tools/nfpm $(addprefix bin/linux-,$(ARCHITECTURES))
	mkdir -p dist && rm -f dist/*.deb dist/*.rpm dist/*.tar.gz
	set -e; for arch in $(ARCHITECTURES); do \
		rm -rf bin/stage; \
		$(PACKAGING)/install bin/linux-$$arch bin/stage /usr /etc; \
		tar -C bin/stage --owner=0 --group=0 -czf dist/bfd-agent_$(VERSION)_$$arch.tar.gz etc usr; \
		for format in deb rpm; do \
			ARCH=$$arch VERSION=$(VERSION) nfpm package --config $(PACKAGING)/nfpm.yaml --packager $$format --target dist; \
		done; \
	done

image: $(addprefix bin/linux-,$(ARCHITECTURES))
	mkdir -p dist
	go run ./cmd/internal/image dist/bfd-agent-oci.tar $(VERSION) $(PACKAGING)/config.yaml \
		$(foreach arch,$(ARCHITECTURES),$(arch)=bin/linux-$(arch))

clean:
	rm -rf bin dist
