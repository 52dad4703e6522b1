LINT_VERSION := v2.15.0
LINT := .servers/tools/golangci-lint
PYTHON_TOOLS := .servers/python

# As the image is built. Lint and the tests do the same, so that it all compiles only once.
STATIC := CGO_ENABLED=0
# Three packages at a time, because each starts servers of its own. Lint does the vetting.
GO_TEST := FORESHARD_TEST_SERVERS=1 go test -count=1 -p 3 -vet=off

.PHONY: build test test-schedules test-race test-race-packages test-race-programs test-deploy servers lint-tools lint soak drills bench

build:
	go build -o bin/ ./cmd/...

servers:
	scripts/fetch-servers

# The longest package goes first.
test: servers
	$(STATIC) $(GO_TEST) -timeout 18m ./internal/test/e2e ./...
	cd bench && $(STATIC) $(GO_TEST) ./table
	$(MAKE) --no-print-directory -j 3 test-schedules test-deploy

# Two halves, because a simulation uses one core.
test-schedules: test-schedules-from-200 test-schedules-from-1700

test-schedules-from-%:
	$(STATIC) $(GO_TEST) ./internal/test/sim -run NoSchedule -seed $* -schedules 1500

# -short leaves out real Kafka, the released programs and long computations, which make test has covered.
test-race: servers
	$(MAKE) --no-print-directory -j 2 test-race-programs test-race-packages

test-race-packages:
	$(GO_TEST) -timeout 1h -race -short $$(go list ./... | grep -v /test/e2e$$)

# These run every stage, on a ring and in a cluster. make soak has the rest.
test-race-programs:
	$(GO_TEST) -timeout 1h -race -short ./internal/test/e2e -run 'MoveCancelRollback|WithTLSAndHostNames|NearCache'

test-deploy: servers
	cd deploy && $(STATIC) $(GO_TEST) -parallel 4 .

soak: servers
	$(GO_TEST) -timeout 2h -race ./...
	$(GO_TEST) -timeout 3h -v ./internal/test/e2e -run 'TestFaults/lose_nothing' -moves 1000
	$(GO_TEST) -timeout 1h -v ./internal/test/sim -run NoSchedule -schedules 20000
	$(GO_TEST) -timeout 1h -v ./internal/migrator/ringmove -run AMoveSurvivesAFailover -every-failover
	$(GO_TEST) -timeout 1h -v ./internal/proxy/server -run AsByOneServer -switches 150 -seed $$(date +%s)
	$(GO_TEST) -timeout 1h -v ./internal/test/e2e -run ALongRun -soak 30m

# WITH="-drills large-values -servers redis -modes cluster" chooses: see the flags in internal/test/drill/drills_test.go.
drills: servers
	$(if $(WITH),,$(STATIC) $(GO_TEST) -timeout 0 ./internal/admin/inspect -run EveryDrill -args -all-drills)
	cd internal/test/drill && $(STATIC) $(GO_TEST) -timeout 0 -run '^TestDrills$$' -drills all $(WITH)

# ONLY="analyzer proxy" chooses among the suites of docs/benchmarks.md.
bench:
	@scripts/fetch-servers >&2
	@cd bench && go run ./table $(ONLY)

lint-tools: $(LINT) $(PYTHON_TOOLS)

lint: lint-tools
	$(STATIC) $(LINT) run --allow-parallel-runners ./...
	go mod tidy -diff
	cd bench && $(STATIC) ../$(LINT) run --allow-parallel-runners ./... && go mod tidy -diff
	cd deploy && $(STATIC) ../$(LINT) run --allow-parallel-runners ./... && go mod tidy -diff
	$(PYTHON_TOOLS)/bin/ruff check --no-cache .
	$(PYTHON_TOOLS)/bin/ruff format --no-cache --check .
	$(PYTHON_TOOLS)/bin/mypy --cache-dir /dev/null --strict --ignore-missing-imports bench examples/python

$(LINT):
	$(STATIC) GOBIN=$(abspath $(dir $(LINT))) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(PYTHON_TOOLS):
	python3 -m venv $@
	$@/bin/pip install --quiet ruff==0.17.8 mypy==2.5.0 numpy==2.4.6 || { rm -r $@; exit 1; }
