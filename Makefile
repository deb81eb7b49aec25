PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# flows/ and tasks/ are imported as opal_flows and opal_tasks, and mypy goes by folder names.
AS_IMPORTED := .venv/as-imported
# Label Studio's pins clash with ours, so it has an environment of its own.
LABEL_STUDIO := .venv-label-studio

PYTEST := $(BIN)/pytest -q
# tests/scheduling.py groups the tests, and puts the groups in order.
ON_TWO_WORKERS := -n 2 --dist loadgroup --no-loadscope-reorder

# The tests start dozens of processes, and each would compile the source afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-quick lint docs serve-docs pictures bench test-kills test-postgres test-label-studio

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "OPAL needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@echo "Installing; this takes a few minutes. The log is .venv/install.log"
	@$(BIN)/python -m pip install --no-compile -c constraints.txt -e ".[chem,dask,docs,encoders,dev]" \
		> .venv/install.log 2>&1 || { tail -n 30 .venv/install.log; exit 1; }
	@# pip would compile on one core. As there, a file that is meant for another Python is passed over.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/|/transformers/models/' .venv/lib || true
	@touch $@

demo: install
	@$(BIN)/opal demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p $(AS_IMPORTED)
	@ln -sfn ../../flows $(AS_IMPORTED)/opal_flows
	@ln -sfn ../../tasks $(AS_IMPORTED)/opal_tasks
	MYPYPATH=$(AS_IMPORTED) $(BIN)/mypy -n 2 -p opal_lib -p opal_tasks -p opal_flows -p opal_cli -p benchmarks -p scripts -m deployments.notify

test: lint
	$(PYTEST) $(ON_TWO_WORKERS)

# About two minutes. It starts no server and downloads nothing.
test-quick: install
	$(PYTEST) $(ON_TWO_WORKERS) -m "not (slow or servers or internet)"

# Builds the manual into site/.
docs: install
	$(BIN)/mkdocs build --strict

# Serves it on loopback, and builds it again after each edit.
serve-docs: install
	$(BIN)/mkdocs serve

# Draws the PNGs in docs/images/ again, from campaigns on generated data.
pictures: install
	$(BIN)/python -m scripts.pictures

# make bench [DATA=folder] [STUDIES=folder] [SECTIONS="speed scale"] [SHARE=0.1] [AGAINST=revision]
bench: install
	$(BIN)/python -m benchmarks $(SECTIONS) $(if $(DATA),--data "$(DATA)") $(if $(STUDIES),--studies "$(STUDIES)") \
		$(if $(SHARE),--share $(SHARE)) $(if $(AGAINST),--against "$(AGAINST)")

# Kills servers, workers and runs at seeded moments. Each seed takes about five minutes.
test-kills: install
	TEST_KILL_SEEDS=$(or $(SEEDS),4) $(PYTEST) -rP --show-capture=stdout tests/flows/test_kills.py

# Needs PostgreSQL's server programs; it starts a database of its own.
test-postgres: install
	$(BIN)/python -m tests.on_postgres

$(LABEL_STUDIO)/installed: tests/label_studio/requirements.txt
	test -x $(LABEL_STUDIO)/bin/python || $(PYTHON) -m venv $(LABEL_STUDIO)
	$(LABEL_STUDIO)/bin/python -m pip install -q -r $<
	@touch $@

# Starts a real Label Studio on loopback, with its telemetry and version check off.
test-label-studio: install $(LABEL_STUDIO)/installed
	TEST_LABEL_STUDIO="$(CURDIR)/$(LABEL_STUDIO)/bin/label-studio" $(PYTEST) tests/label_studio/test_round_trip.py
