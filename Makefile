PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
PACKAGES := channel cli coding experiments model node

FUZZ ?= frame kiss envelope manifest scenario trace cores
FUZZ_SECONDS ?= 180

.PHONY: demo test test-slow soak fuzz lint clean

demo: $(VENV)/.demo
	$(BIN)/turncast run paper --file docs/timeline.png

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

soak: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python -m soak $(SOAK)

fuzz: $(VENV)/.fuzz
	for target in $(FUZZ); do PYTHONPATH=tests $(BIN)/python -m fuzz $$target $(FUZZ_SECONDS) || exit; done

# mypy does not follow the package-dir mapping, so it is shown the installed layout through symlinks.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typing/turncast
	for package in $(PACKAGES); do ln -sfn ../../../$$package build/typing/turncast/$$package; done
	$(BIN)/mypy --strict -p turncast

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# pip compiles no editable install, and where Python writes no bytecode, every station would compile its own.
$(VENV)/.demo: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[plot]'
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

$(VENV)/.dev: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[plot,cluster,dev]'
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

# Not among the dev tools, since on many systems it has to be built with clang.
$(VENV)/.fuzz: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet atheris
	touch $@
