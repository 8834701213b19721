# Each target finds or installs what it needs: see docs/install.md.
#   make demo RANKS=4 ARGS="spe_perm.dat --layer 68"

PYTHON ?= python3
RANKS ?= 2
JOBS ?= 2
ARGS ?=

# ARGS that start with a flag are for darcy.py, but for --dofs, which it does not have.
DEMO = $(if $(filter-out --dofs%,$(filter -%,$(firstword $(ARGS)))),darcy,drop_in)

WITH = @$(PYTHON) scripts/environment.py

.PHONY: demo test paper benchmark lint docs

demo:
	$(WITH) plot mpirun -n $(RANKS) python demos/$(DEMO).py $(ARGS)

test:
	$(WITH) test python -m pytest -n $(JOBS) $(ARGS)

paper:
	$(WITH) plot mpirun -n $(RANKS) python demos/paper/reproduce.py $(ARGS)

benchmark:
	$(WITH) benchmark,pardiso python benchmarks/compare.py $(ARGS)

lint:
	$(WITH) lint python -m ruff check
	$(WITH) lint python -m ruff format --check
	$(WITH) lint,plot python -m mypy

docs:
	$(WITH) docs python -m sphinx -M html . docs/_build -c docs --fresh-env --fail-on-warning --quiet
	@echo "The site is docs/_build/html/index.html"
