import json
import re
import subprocess

import numpy as np
import pytest

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from tests.support import assert_refused, cli, normal

SETTINGS = [(method, bits) for method in ("exp2", "rexp", "lut2d") for bits in (2, 4, 8, 16)]
SIGNALS = ("input_bits", "index", "exponential", "sum", "shift", "address", "result", "output_bits")


def export(folder, form, *options):
    """The text of the tables, and of the vectors."""
    result = cli("tables", "--format", form, "--vectors", folder / f"vectors.{form}", *options)
    assert result.exit_code == 0, result.output
    return result.stdout, (folder / f"vectors.{form}").read_text()


def floats(bits):
    return np.array(bits, np.uint32).view(np.float32)


def hex_words(text):
    return [int(word, 16) for word in re.sub("//.*", "", text).split()]


def test_the_published_tables():
    rexp = json.loads(cli("tables", "--method", "rexp").stdout)
    assert (rexp["format_version"], rexp["table_bytes"]) == (1, 24)
    assert rexp["exp_table"] == [255, 94, 35, 13, 5, 2, 1, 0]
    assert rexp["sum_table"][:5] == [0, 255, 128, 85, 64]
    lut2d = json.loads(cli("tables", "--method", "lut2d").stdout)
    assert (lut2d["table_bytes"], np.shape(lut2d["sum_table"])) == (761, (11, 60))
    assert len(json.loads(cli("tables", "--method", "rexp", "--sum-entries", 512).stdout)["sum_table"]) == 512


@pytest.mark.parametrize("overflow", ["shift", "paper"])
@pytest.mark.parametrize(("method", "bits"), SETTINGS)
def test_vectors_follow_from_the_tables_and_constants(tmp_path, method, bits, overflow):
    options = ("--method", method, "--bits", bits, "--overflow", overflow)
    tables, vectors = map(json.loads, export(tmp_path, "json", *options))
    assert tables["exp_table"] == make_method(method, bits).exp_table.entries.tolist()
    x, y = floats(vectors["input_bits"]), floats(vectors["output_bits"])
    assert x.shape == (vectors["rows"], vectors["length"]) == (16, 100)
    assert y.tobytes() == onnxlut.softmax(x, method, bits, overflow=overflow).tobytes()

    with np.errstate(over="ignore"):
        distance = np.maximum(x.max(1, keepdims=True), np.finfo(np.float32).min) - x
    position = np.minimum(distance * np.float32(tables["step"]), tables["last_index"])
    assert np.floor(position + np.float32(0.5)).tolist() == vectors["index"]
    assert np.sum(vectors["exponential"], 1).tolist() == vectors["sum"]
    entries = np.ravel(tables["sum_table"])[np.array(vectors["address"])]
    assert (entries if method == "lut2d" else entries * vectors["exponential"]).tolist() == vectors["result"]
    scale = np.ldexp(np.float32(tables["unit"]), -np.array(vectors["shift"]))[:, None]
    assert np.array_equal(np.float32(vectors["result"]) * scale, y)
    assert any(vectors["shift"]) == (overflow == "shift" or method == "exp2")


@pytest.mark.parametrize(("method", "bits"), SETTINGS)
def test_hex_holds_the_same_words_and_says_how_many(tmp_path, method, bits):
    options = ("--method", method, "--bits", bits, "--rows", 6, "--length", 3)
    tables, vectors = map(json.loads, export(tmp_path, "json", *options))
    hex_tables, hex_vectors = export(tmp_path, "hex", *options)
    words = [*tables["exp_table"], *np.ravel(tables["sum_table"])]
    assert hex_words(hex_tables) == words
    assert f"reg [{tables['entry_bits'] - 1}:0] tables [0:{len(words) - 1}];" in hex_tables
    lines = np.reshape(hex_words(hex_vectors), (6, 3, len(SIGNALS)))
    for column, name in enumerate(SIGNALS):
        assert (lines[..., column] == np.reshape(vectors[name], (6, -1))).all()


def test_every_header_compiles_in_one_program_and_holds_the_same_values(tmp_path):
    named = {f"onnxlut_{m}_{b}": ("--method", m, "--bits", b) for m, b in SETTINGS}
    named["onnxlut_rexp_8_512_paper"] = ("--method", "rexp", "--sum-entries", 512, "--overflow", "paper")
    includes, statements, expected = ["#include <stdio.h>"], [], []
    for prefix, options in named.items():
        options = (*options, "--rows", 5, "--length", 70)
        tables, vectors = map(json.loads, export(tmp_path, "json", *options))
        for kind, text in zip(("tables", "vectors"), export(tmp_path, "c", *options), strict=True):
            (tmp_path / f"{prefix}_{kind}.h").write_text(text)
            includes += [f'#include "{prefix}_{kind}.h"'] * 2
        arrays = {name: tables[name] for name in ("exp_table", "sum_table")}
        for name, values in (arrays | {f"vector_{name}": vectors[name] for name in SIGNALS}).items():
            shape = np.shape(values)
            element = f"[i / {shape[1]}][i % {shape[1]}]" if len(shape) == 2 else "[i]"
            show = f'printf("%llu ", (unsigned long long){prefix}_{name}{element});'
            statements.append(f"for (i = 0; i < {np.size(values)}; i++) {show}")
            expected += np.ravel(values).tolist()
        for name in ("step", "unit", "last_index"):
            statements.append(f'printf("%.17g ", (double){prefix.upper()}_{name.upper()});')
            expected.append(tables[name])
    (tmp_path / "main.c").write_text("\n".join([*includes, "int main(void) { int i;", *statements, "}\n"]))
    flags = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout
    assert list(map(float, printed.split())) == expected


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", "<i2"])
def test_vectors_for_a_users_scores(tmp_path, dtype):
    scores = normal(5, 3, 2, scale=3).astype(dtype).T
    np.save(tmp_path / "scores.npy", scores)
    vectors = json.loads(export(tmp_path, "json", "--scores", tmp_path / "scores.npy")[1])
    expected = onnxlut.softmax(scores.astype(np.float32)).reshape(6, 5)
    assert np.array_equal(floats(vectors["output_bits"]), expected)


def test_a_file_gets_what_standard_output_would(tmp_path):
    result = cli("tables", "--format", "c", "-o", tmp_path / "new" / "tables.h")
    assert (result.exit_code, result.stdout) == (0, "")
    assert (tmp_path / "new" / "tables.h").read_text() == cli("tables", "--format", "c").stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sum-entries 64", "rexp and lut2d"),
        ("--method rexp --sum-entries 1", "from 2 to"),
        ("--rows 3", "--vectors"),
        ("--vectors v --rows 3000 --length 3000", "over the limit"),
        ("--vectors v -o ./v", "two outputs would both be written"),
        ("--vectors v -o .", "folder"),
        ("--vectors v --scores absent.npy", "cannot read absent.npy"),
        ("--vectors v --scores empty.npy", "rows of numbers"),
        ("--vectors v --scores empty.npy --rows 2", "shape of its own"),
        ("--vectors empty.npy --scores empty.npy", "same file"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    np.save("empty.npy", np.zeros((2, 0)))
    result = cli("tables", *options.split())
    assert_refused(result, words)
    assert (result.stdout, [path.name for path in tmp_path.iterdir()]) == ("", ["empty.npy"])
