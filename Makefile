PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo docs test test-oldest lint constraints

setup: .venv/installed

# The pinned versions are used unless .venv already holds another torch, such as one that suits your GPU.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	own=$$($(BIN)/pip freeze | sed -n 's/+.*//; /^torch[= ]/p'); \
	if [ -z "$$own" ] || grep -qxF "$$own" constraints.txt; then pins="--constraint constraints.txt"; \
	else pins=; echo "Keeping $$own, and so leaving out constraints.txt."; fi; \
	$(BIN)/pip install --quiet $$pins --editable '.[dev]'
	$(BIN)/python -m prospar_lightning compile
	touch $@

demo: setup
	$(BIN)/python -m scripts.demo

# These let glibc keep the memory of freed tensors, which saves the tests about a tenth of their time.
test test-oldest: export MALLOC_MMAP_THRESHOLD_ = 1000000000
test test-oldest: export MALLOC_TRIM_THRESHOLD_ = 2000000000

# The kernels and the bytecode come first, or after a change every test process would compile its own.
test: setup
	$(BIN)/python -m compileall -q prospar_lightning scripts
	$(BIN)/python -m prospar_lightning compile --all
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# The tests with every dependency at its lower bound. PyPI's torch for Linux takes 6 GB.
test-oldest: export NUMBA_CACHE_DIR = $(CURDIR)/.venv-oldest/kernels
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) scripts/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable '.[dev]'
	.venv-oldest/bin/python -m prospar_lightning compile --all
	.venv-oldest/bin/python -m pytest --numprocesses 2 --dist worksteal

# It fails on a broken link. To search the manual: .venv/bin/mkdocs serve
docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict
	@echo "The manual is site/index.html."

# Pin the newest of everything that pyproject.toml allows, but for torch.
constraints:
	$(PYTHON) -m venv --clear .venv-pins
	grep '^torch==' constraints.txt > .venv-pins/torch.txt
	.venv-pins/bin/pip install --quiet --constraint .venv-pins/torch.txt --editable '.[dev,gs,s3]'
	.venv-pins/bin/pip freeze --all --exclude pip --exclude-editable | sed 's/+.*//' > .venv-pins/all.txt
	mv .venv-pins/all.txt constraints.txt

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
