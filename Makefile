PYTHON ?= python3
BIN := .venv/bin
CXX_SOURCES = $(shell find amr_policy examples tests -name '*.[ch]pp')

.PHONY: demo test lint types

demo: .venv/.plot
	$(BIN)/amr-policy demo

test: lint types
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

# training/ and export/ take their import names only when installed, so mypy reads an install.
types: .venv/.dev
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/installed .
	$(BIN)/mypy build/installed/amr_policy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.plot .venv/.dev: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
