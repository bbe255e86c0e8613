PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# Python compiles only what is imported, and must keep that for the many processes of the tests.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test validate lowest lint docs benchmark pin

install: $(READY)

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --constraint requirements-dev.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	@echo "\n1. A small mission with the instrument's errors, and no corrections."
	$(BIN)/pixiefw run tour -o out/demo_uncorrected --overwrite --set 'transforms=[]'
	@echo "\n2. The same mission, corrected blind."
	$(BIN)/pixiefw run tour -o out/demo --overwrite
	@echo "\n3. The distortions. The simulated sky has mu = 5e-5 and y = 1e-5."
	$(BIN)/pixiefw estimate out/demo
	@echo "\n4. What each error still costs."
	$(BIN)/pixiefw budget tour -o out/demo --overwrite --set mission.scans=32
	@echo "\n5. All of it on one page."
	$(BIN)/pixiefw report out/demo

# The tests already use every core, so threads of the linear algebra would only compete.
test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

validate: $(READY)
	$(BIN)/pytest -m full --capture no

lowest:
	$(PYTHON) scripts/try_lowest.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python scripts/make_reference.py
	$(BIN)/python scripts/draw_concepts.py
	$(BIN)/python scripts/tutorial.py
	$(BIN)/mkdocs build --strict

benchmark: $(READY)
	$(BIN)/python benchmarks/mission.py $(PEERS)
	$(BIN)/python benchmarks/stages.py
	$(BIN)/python benchmarks/estimate.py
	$(BIN)/python benchmarks/readers.py

pin:
	$(BIN)/python -m pip freeze --exclude pixiefw > requirements-dev.txt
