PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(shell grep -rl 'kernel$$' stream --include='*.py') stream/qsostream/science/linking.py

.PHONY: demo test lint model clean

demo: .venv/installed .venv/kernels
ifdef DATA
	$(BIN)/qsostream run "$(DATA)" --out archive-run
else
	$(BIN)/qsostream demo
endif

test: .venv/installed-dev .venv/kernels
	$(BIN)/python -m compileall -q stream
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --maxschedchunk 1

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rebuilds the default model. docs/train.md says what DATA must hold.
model: .venv/installed .venv/kernels
	$(BIN)/qsostream train "$(DATA)/stripe82" --reference "$(DATA)" --out build/stripe82.npz
	$(BIN)/qsostream train "$(DATA)/ztf" --survey ztf --prior 0.6 --add-to build/stripe82.npz --out stream/qsostream/model/default.npz

clean:
	rm -rf .venv demo-run archive-run

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[dev,rubin]"
	touch $@

# Numba's cache does not notice a change to a kernel that is called from another file.
.venv/kernels: $(KERNELS) .venv/installed
	find stream -name '*.nb[ic]' -delete
	touch $@
