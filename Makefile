PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: install demo test validate lowest lint docs benchmark pin

install: $(READY)

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint requirements-dev.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/pixiefw run demo -o out/demo --overwrite
	$(BIN)/pixiefw plot out/demo
	$(BIN)/pixiefw budget quick -o out/demo --overwrite --effect one_over_f --effect periodic \
		--effect frame_heating --effect gain_drift --effect thermometry
	$(BIN)/pixiefw report out/demo

test: $(READY)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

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

pin:
	$(BIN)/python -m pip freeze --exclude pixiefw > requirements-dev.txt
