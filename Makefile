PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
# Test processes. Many tests wait, so it pays to have more than cores.
JOBS ?= 4
SITES ?= $(notdir $(patsubst %/,%,$(dir $(wildcard tests/neighbours/*/settings.py))))
BIN = $(VENV)/bin
# Python compiles a module when it is first imported, and most never are.
INSTALL = $(BIN)/pip install -q --no-compile
# Without cached bytecode, each test process would compile everything again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test coverage frontends test-neighbours neighbours-environment lint soak bench messages

demo: $(VENV)/.has-demo
	@PORT=$(PORT) exec $(BIN)/python -m demo_project

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n $(JOBS) --dist loadgroup $(ARGS)

coverage: $(VENV)/.has-test $(VENV)/.has-coverage
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -q -n $(JOBS) --dist loadgroup $(ARGS)
	$(BIN)/coverage combine -q
	$(BIN)/coverage report

# Needs npm. Installs the JavaScript libraries that tests/frontends/ runs in the browser.
frontends:
	npm install --no-package-lock --no-audit --no-fund --ignore-scripts --prefix .frontends \
		htmx2@npm:htmx.org@2 htmx4@npm:htmx.org@4 @hotwired/turbo@8

# Needs PostgreSQL, Redis and the memcached program. Each folder is a site with settings, and so a
# process, of its own. A site imports packages from $(VENV)/only-<site> first, if that exists.
test-neighbours neighbours-environment: VENV = .venv-neighbours
test-neighbours: neighbours-environment
	@$(MAKE) --jobs=$(JOBS) --keep-going --output-sync --no-print-directory VENV=$(VENV) \
		$(addprefix site-,$(or $(SITES),$(error SITES is empty)))

neighbours-environment:
	$(MAKE) VENV=$(VENV) $(VENV)/.has-test $(VENV)/.has-neighbours \
		$(VENV)/only-sentry2 $(VENV)/only-urllib3_future

site-%:
	@echo "== $*"; PYTHONPATH=$(abspath $(VENV))/only-$* $(BIN)/python -m pytest -q \
		tests/neighbours/$* --ds=tests.neighbours.$*.settings $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python manage.py makemigrations --check --dry-run

soak: $(VENV)/.has-services
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

# Needs GNU gettext.
messages: $(VENV)/.has-demo
	for dir in schoolsoft_auth demo_project; do (cd $$dir && \
		$(abspath $(BIN))/django-admin makemessages -l sv --no-location --no-obsolete && \
		$(abspath $(BIN))/django-admin compilemessages -l sv) || exit 1; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/only-sentry2: | $(BIN)/pip
	$(INSTALL) --no-deps --target $@ "sentry-sdk<3"

# Never install this into a virtual environment: it overwrites urllib3 there, and its .pth file
# does so again whenever Python starts.
$(VENV)/only-urllib3_future: | $(BIN)/pip
	$(INSTALL) --target $@ urllib3-future
	rm -f $@/*.pth

$(VENV)/.has-demo: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e ".[$*]"
	@touch $@
