"""The tables of `--no-divider`, and `tables` as a Python function."""

import json
import subprocess

import numpy as np
import pytest

import onnxlut
from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from tests.support import assert_refused, cli, rewritten, run
from tools.small_models import one_function

STORED = """{
  "format_version": 1,
  "functions": "reciprocal",
  "rows": 1,
  "length": 7,
  "input_bits": [[0, 1065353216, 3212836864, 2139095040, 4286578688, 2143289344, 2139095039]],
  "reciprocal_output_bits": [[2139095040, 1065353216, 3212836864, 0, 2147483648, 2143289344, 2097152]]
}
"""

GELU_IN_C = """
#include <math.h>
#include <string.h>
#include "tables.h"
#include "vectors.h"

static float value(uint32_t bits) { float x; memcpy(&x, &bits, sizeof x); return x; }

int main(void) {
    int wrong = 0;
    for (int i = 0; i < ONNXLUT_GELU_VECTOR_LENGTH; i++) {
        float x = value(onnxlut_gelu_vector_input_bits[0][i]), t = fabsf(x) > 8.5f ? 8.5f : fabsf(x), p = 0;
        for (int k = 4; k >= 0; k--) p = t * p + value(onnxlut_gelu_gelu_bits[k]);
        p *= 8.5f - t;
        for (int k = 0; k < 4; k++) p *= p;
        float y = (x > 0 ? x : 0) - t * p, wanted = value(onnxlut_gelu_vector_gelu_output_bits[0][i]);
        wrong += y != wanted && !(isnan(y) && isnan(wanted));
    }
    return wrong != 0;
}
"""


def test_vectors_and_tables_are_those_of_a_rewritten_model(tmp_path):
    found = onnxlut.tables(functions=["all"], vectors=tmp_path / "v.json", rows=3, length=50)
    assert json.loads(found.vectors_path.read_text())["input_bits"] == found.vectors["input_bits"].tolist()
    x = found.vectors["input_bits"].view(np.float32)
    for name in FUNCTIONS:
        result = rewritten(one_function(name), no_divider=True)
        expected = found.vectors[f"{name}_output_bits"].view(np.float32)
        np.testing.assert_array_equal(run(result.model, {"x": x})[0], expected)
        assert result.report.table_bytes == onnxlut.tables(functions=name).constants["table_bytes"] > 0


def test_firmware_written_from_the_manual_matches_the_vectors(tmp_path):
    files = ("-o", tmp_path / "tables.h", "--vectors", tmp_path / "vectors.h", "--rows", 1, "--length", 500)
    assert cli("tables", "--function", "gelu", "--format", "c", *files).exit_code == 0
    (tmp_path / "main.c").write_text(GELU_IN_C)
    subprocess.run(["cc", "-ffp-contract=off", "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0


def test_the_first_format_of_vectors(tmp_path):
    onnxlut.tables(functions=["reciprocal"], vectors=tmp_path / "v.json", rows=1, length=7)
    assert (tmp_path / "v.json").read_text() == STORED


@pytest.mark.parametrize("form", ["json", "c", "hex"])
@pytest.mark.parametrize("options", [{"method": "rexp"}, {"functions": "sigmoid"}])
def test_the_function_gives_what_the_command_prints(tmp_path, form, options):
    ((name, value),) = options.items()
    result = onnxlut.tables(tmp_path / "t", format=form, **options)
    assert (
        result.text
        == result.path.read_text()
        == cli("tables", "--format", form, f"--{name.rstrip('s')}", value).stdout
    )
    assert result.tables and not result.vectors


def test_refusals(tmp_path):
    assert_refused(cli("tables", "--function", "swish"), "gelu", "'swish'")
    assert_refused(cli("tables", "--function", "gelu", "--bits", 4), "for softmax")
    for options in {"format": "vhdl"}, {"rows": 3}, {"vectors": tmp_path / "v", "length": 0}:
        with pytest.raises(onnxlut.InputError):
            onnxlut.tables(**options)
    assert not list(tmp_path.iterdir())
