# Every target sets up its own environment. Override TORCH for another release or a CUDA build.
PYTHON ?= python3
TORCH ?= torch==2.13.0
VENV ?= .venv
BIN := $(VENV)/bin

# deepinv needs torchvision, and torchvision its own build of torch.
INTEROP_TORCH ?= torch==2.14.1 torchvision==0.29.1
INTEROP_VENV ?= .venv-interop

OLDEST_VENV ?= .venv-oldest

# Saves up to a fifth of the time, in page faults. Never for benchmarks, since users don't set it.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=4000000000 MALLOC_MMAP_THRESHOLD_=1000000000
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist worksteal

BENCHMARKS := papers multispectral quality real_noise harm sensors artefacts stacks speed devices scenes training chart

.PHONY: demo test docs gallery notebooks interop oldest prior noise-network $(BENCHMARKS)
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(KEEP_MEMORY) $(BIN)/$(PYTEST)

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open out/site/index.html. Its search needs a server: $(BIN)/mkdocs serve"

# These two rewrite files that are kept in the repository.
gallery: $(VENV)/.has-demo
	$(BIN)/python docs/tools/gallery.py

notebooks: $(VENV)/.has-dev
	$(BIN)/python docs/tools/notebooks.py $(NOTEBOOKS)

oldest: $(OLDEST_VENV)/.ready
	$(KEEP_MEMORY) $(OLDEST_VENV)/bin/$(PYTEST)

interop: $(INTEROP_VENV)/.ready
	$(INTEROP_VENV)/bin/pytest interop

$(BENCHMARKS): $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks.$@ $(SECTIONS)

# Both resume from their checkpoints in out/.
prior noise-network: $(VENV)/.has-demo
	$(KEEP_MEMORY) $(BIN)/python -m training.$(subst -,_,$@) $(OPTIONS)

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/.torch
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(INTEROP_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(INTEROP_VENV)
	$(INTEROP_VENV)/bin/pip install --quiet $(INTEROP_TORCH)
	$(INTEROP_VENV)/bin/pip install --quiet --editable . deepinv pytest scikit-image
	touch $@

# Each lower bound of a dependency in pyproject.toml becomes a pin.
$(OLDEST_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(OLDEST_VENV)
	sed -n '/^dependencies/,/^.project.scripts/p' $< | grep -oE '"[A-Za-z][^" ]*>=[0-9.]+' \
	    | sed -E 's/"//; s/\[.*\]//; s/>=/==/' > $(OLDEST_VENV)/pins.txt
	$(OLDEST_VENV)/bin/pip install --quiet --constraint $(OLDEST_VENV)/pins.txt --editable ".[dev]"
	touch $@
