# Each target sets up what it needs in .venv. It takes Python 3.11 or newer, and a C compiler for the tests.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := build/demo
NATIVE := $(shell find custom_ops -name '*.c' -o -name '*.h' -o -name CMakeLists.txt)

export ORT_DISABLE_TELEMETRY := 1

.PHONY: demo test lint
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo $(DEMO)/model.onnx
	$(BIN)/onnxlut rewrite $(DEMO)/model.onnx
	$(BIN)/onnxlut verify $(DEMO)/model.onnx $(DEMO)/model.lut.onnx --inputs tools/sentences.txt \
		--tokenizer $(DEMO)/tokenizer.json --html $(DEMO)/report.html

test: $(VENV)/has-test
	$(BIN)/pytest -q

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(DEMO)/model.onnx: | $(VENV)/has-demo
	$(BIN)/python -m models minilm -o $(DEMO)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package with one of its extras. A change to the C rebuilds the custom-op library.
$(VENV)/has-%: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
