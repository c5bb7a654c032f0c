PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(sort $(shell find analysis cli devices pipelines protocol readers schemas storage transforms \
	-name '*.py' -o -name '*.avsc' -o -name '*.html' -o -name '*.js' -o -name '*.css'))
# The editable install links each file, so it is made again when the list of files changes.
LINKED := .venv/linked-$(firstword $(shell echo $(SOURCES) | cksum))
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt \
	--config-settings editable_mode=strict --editable
BEAM := $(shell sed -n 's/^apache-beam==//p' constraints.txt)
NPM := npm --silent --prefix clients/js
NODE_MODULES := clients/js/node_modules/.package-lock.json
BUNDLE := clients/js/dist/ldpstream.min.js
# Many tests wait for a clock or a server, so there is one more process than cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal
# Runs each script that it is given, and ends with one line that names every target missed.
BENCH := $(BIN)/python benchmarks/targets.py
# Beam's job servers and Prism listen on every interface, so they get a network that has only loopback.
LOOPBACK_ONLY ?= unshare --net --map-root-user sh -c 'ip link set lo up && exec "$$@"' sh

.PHONY: install demo examples example-devices example-web lint test test-install test-browser test-kills test-flink
.PHONY: test-long test-proxy test-prism test-buckets test-kafka
.PHONY: bench bench-accuracy bench-metrics bench-collector bench-devices bench-frequency

install: $(LINKED)

demo: $(LINKED)
	$(BIN)/ldpstream demo

examples: .venv/dev $(LINKED)
	$(BIN)/python examples/flights/compare.py
	$(BIN)/python examples/flights/delays.py
	$(BIN)/python examples/destinations/compare.py
	$(BIN)/python examples/app-health/run.py
	$(BIN)/python examples/year/run.py

example-devices: .venv/dev $(LINKED) $(BUNDLE)
	$(BIN)/python examples/devices/run.py

example-web: .venv/dev $(LINKED) $(BUNDLE)
	$(BIN)/python examples/web/serve.py

bench: .venv/dev $(LINKED) build/engines/kafka
	$(LOOPBACK_ONLY) $(BENCH) footprint.py speed.py kafka_speed.py

bench-accuracy: .venv/dev $(LINKED)
	$(BENCH) "accuracy.py $(SERIES) --chart docs/comparison.png" forecasts.py incidents.py focus.py small_team.py \
		"periods.py $(SERIES)" detection.py

bench-metrics: .venv/dev $(LINKED)
	$(BENCH) metrics.py private_filter.py

bench-collector: .venv/dev $(LINKED)
	$(BENCH) "collector_speed.py adaptive" "collector_speed.py paper"

bench-devices: .venv/dev $(LINKED) $(BUNDLE)
	$(BENCH) client_size.py devices.py unlinked.py

bench-frequency: $(LINKED) build/pure-ldp/installed
	$(BENCH) "frequency_speed.py build/pure-ldp/bin/python" frequency_accuracy.py

build/pure-ldp/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet pure-ldp==1.2.0 scikit-learn statsmodels 'xxhash<4' 'numpy<2.3'
	@touch $@

test: .venv/dev $(LINKED) $(NODE_MODULES)
	$(NPM) run lint
	$(NPM) test
	$(PYTEST) -m "not long"

test-long: .venv/dev $(LINKED) $(NODE_MODULES)
	$(PYTEST) -m long

test-install:
	tests/install.sh wheel $(PYTHON)
	tests/install_clients.sh $(PYTHON)

test-browser: .venv/dev $(LINKED) $(BUNDLE)
	$(BIN)/pytest tests/browser

test-kills: .venv/dev $(LINKED)
	$(BIN)/pytest tests/engines/test_kills.py tests/engines/test_months.py

test-flink: .venv/dev $(LINKED) build/engines/flink build/engines/kafka
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/engines/test_flink.py tests/engines/test_flink_transform.py

test-kafka: .venv/dev $(LINKED) build/engines/kafka
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/engines/test_kafka.py

test-proxy: .venv/dev $(LINKED)
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/engines/test_proxy.py

test-buckets: .venv/dev $(LINKED) build/engines/emulators
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/engines/test_buckets.py

build/engines/emulators: tests/engines/emulators.txt
	$(PYTHON) -m venv --clear $@
	$@/bin/pip install --quiet --disable-pip-version-check --requirement $< || (rm -rf $@ && false)

test-prism: .venv/dev $(LINKED) build/engines/prism/prism
	$(LOOPBACK_ONLY) $(BIN)/pytest tests/engines/test_prism.py

build/engines/prism/prism: constraints.txt
	GOBIN="$(CURDIR)/$(@D)" go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(BEAM)

build/engines/%: tests/engines/%.xml constraints.txt
	rm -rf $@ $@.new
	mvn --quiet --batch-mode --file $< dependency:copy-dependencies -DincludeScope=runtime \
		-DoutputDirectory="$(CURDIR)/$@.new" -Dbeam.version=$(BEAM)
	mv $@.new $@

lint: .venv/dev $(LINKED) $(NODE_MODULES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy clients/python/build_hook.py
	$(BIN)/lint-imports --no-cache
	$(NPM) run lint
	clients/js/node_modules/.bin/biome ci --error-on-warnings --indent-style=space --line-width=120 \
		$(wildcard analysis/report/templates/*.js analysis/report/templates/*.css)

$(NODE_MODULES): clients/js/package-lock.json
	$(NPM) ci

$(BUNDLE): $(NODE_MODULES) $(wildcard clients/js/src/*.ts)
	$(NPM) run build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(LINKED): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@rm -f .venv/linked-* && touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@rm -f .venv/linked-* && touch $@ $(LINKED)
