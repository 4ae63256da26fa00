PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo check quick-tests test chaos lint kafka kafka-stop schemas docs dashboards lock

demo: .venv/runtime.stamp
	@$(BIN)/stream-detect demo

# This is the quick loop: lint, types, and every test that needs neither Kafka nor a browser, side by side.
check: .venv/dev.stamp
	@$(MAKE) --no-print-directory -j 2 lint quick-tests

quick-tests: .venv/dev.stamp
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not kafka and not browser"

test: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --dist loadfile

FAULTS ?= 100
SEED ?= 1
chaos: .venv/dev.stamp
	$(BIN)/python -m tests.chaos --faults $(FAULTS) --seed $(SEED)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict stream_detect
	$(BIN)/lint-imports --no-logo

kafka:
	@$(PYTHON) deploy/local_kafka.py start

kafka-stop:
	@$(PYTHON) deploy/local_kafka.py stop

schemas: .venv/runtime.stamp
	$(BIN)/python -m stream_detect.kafka.schemas schemas

docs: .venv/runtime.stamp
	$(BIN)/python -m docs.settings_reference

dashboards: .venv/dev.stamp
	$(BIN)/python -m deploy.grafana.generate

# Needs uv on the PATH.
LOCK := uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate
lock:
	$(LOCK) -o requirements.txt
	$(LOCK) --extra dev -c requirements.txt -o requirements-dev.txt

.venv/runtime.stamp: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	@echo "Installing into .venv (once) ..." >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps -e .
	@touch $@

.venv/dev.stamp: .venv/runtime.stamp requirements-dev.txt
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements-dev.txt
	@touch $@
