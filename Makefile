PYTHON ?= python3
STUDY ?= data/study.yml
BIN := .venv/bin
READY := .venv/installed
TRIAL := reports/nbval

.PHONY: report test test-code test-notebooks lint lab lock

report: $(READY)
	$(BIN)/oprisk run "$(STUDY)"

# As in a chapter's kernel: idle BLAS threads would spin, and glibc would give memory back.
test: export OPENBLAS_NUM_THREADS = 1
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TOP_PAD_ = 67108864
test: $(READY)
	$(MAKE) --no-print-directory --keep-going --jobs 2 test-code test-notebooks

test-code: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadgroup

# The notebooks hand results on in order, so they run apart from the parallel tests, and in a copy
# that has no latest run.
test-notebooks: $(READY)
	rm -rf $(TRIAL) && mkdir -p $(TRIAL)/notebooks
	cp data/* $(TRIAL) && cp notebooks/*.ipynb $(TRIAL)/notebooks
	$(BIN)/pytest -q --nbval-lax --nbval-current-env -W default $(TRIAL)/notebooks/*.ipynb
	rm -rf $(TRIAL)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: $(READY)
	$(BIN)/jupyter lab --allow-root --LabApp.default_url=/lab/tree/notebooks

# For maintainers, after a change to the dependencies. It needs uv. One version of NumPy
# for every Python gives every Python the same random draws.
lock:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--fork-strategy fewest \
		--no-header --no-annotate --quiet --output-file requirements.txt

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 15) else "oprisk needs Python 3.11 to 3.14, and this is %d.%d. Name another: make PYTHON=python3.14" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q oprisk_lib
	touch $@
