"""Bad input exits 2, with one message that names the cause."""

import io
import pickle
import zipfile

import onnx
import onnxruntime as ort
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnxlut
from onnxlut.model.files.validate import MAX_NESTING
from onnxlut.runtime.sessions import newest_opset
from tests.support import assert_refused, cli, language_model, parse

GOOD = language_model(1).SerializeToString()
SIMPLE = "g (float[n] x) => (float[n] y) { y = Softmax<axis = 0>(x) }"


def checkpoint():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("model/data.pkl", pickle.dumps({}))
    return buffer.getvalue()


def nested(depth):
    model = parse("g (float[n] x, bool c) => (float[n] y0) {}")
    graph = model.graph
    for level in range(depth):
        node = graph.node.add(op_type="If", input=["c"], output=[f"y{level}"])
        for branch in ("else_branch", "then_branch"):
            graph = node.attribute.add(name=branch, type=onnx.AttributeProto.GRAPH).g
            graph.name = branch
            graph.output.append(onnx.helper.make_tensor_value_info(f"y{level + 1}", 1, ["n"]))
        node.attribute[0].g.node.add(op_type="Neg", input=["x"], output=[f"y{level + 1}"])
    graph.node.add(op_type="Softmax", input=["x"], output=[f"y{depth}"])
    return model


RECURSIVE = """g (float[n] x) => (float[n] y) { y = local.F(x) }
    <domain: "local", opset_import: ["": 17, "local": 1]> F (p) => (q) { r = Softmax(p)  q = local.F(r) }"""
DOUBLING = "g (float[n] x) => (float[n] y) { y = local.F0(x) }" + "".join(
    f'<domain: "local"> F{i} (p) => (q) {{ r = local.F{i + 1}(p)  q = local.F{i + 1}(r) }}' for i in range(40)
)
FILES = {
    "over 5,000,000 nodes": parse(DOUBLING, domains=["local"]).SerializeToString(),
    "is empty": b"",
    "truncated": GOOD[: len(GOOD) // 2],
    "declares no opset": GOOD[:-6],
    "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n",
    "HTML page": b"\n<!DOCTYPE html><html><body>model.onnx</body></html>",
    "is a PyTorch checkpoint:": checkpoint(),
    "PyTorch checkpoint or another pickle": pickle.dumps({}, 2),
    "TFLite": b"\x1c\0\0\0TFL3" + bytes(40),
    "safetensors": b'\x10\0\0\0\0\0\0\0{"w":{}}',
    "not an ONNX model": b"plain words",
    "needs 7 or newer": parse(SIMPLE, 6).SerializeToString(),
    "nothing produces the value 'z'": parse(SIMPLE.replace("(x) }", "(z) }")).SerializeToString(),
    "depends on itself": parse(SIMPLE.replace("(x) }", "(y) }")).SerializeToString(),
    "is not a valid model: ": parse(
        SIMPLE.replace("{ y", '{ s = Upsample<scales = "x">(x)  y'), 7
    ).SerializeToString(),
    "no such axis": parse(SIMPLE.replace("axis = 0", "axis = 3")).SerializeToString(),
    "not UTF-8": GOOD.replace(b"attention0", b"attention\xff"),
    "recursive": parse(RECURSIVE, domains=["local"]).SerializeToString(),
    f"more than {MAX_NESTING} deep": nested(MAX_NESTING + 1).SerializeToString(),
    "deep, which is the limit": nested(200).SerializeToString(),
}


@pytest.mark.parametrize("command", ["rewrite", "inspect"])
@pytest.mark.parametrize(("words", "content"), FILES.items(), ids=FILES)
def test_files_that_are_not_usable_models(words, content, command, tmp_path):
    (path := tmp_path / "m.onnx").write_bytes(content)
    assert_refused(cli(command, path), words)
    assert list(tmp_path.iterdir()) == [path]


def test_nesting_up_to_the_limit_works():
    report = onnxlut.rewrite(nested(MAX_NESTING), check=False).report
    assert report.sites_replaced == 1


def test_missing_files_and_ort_format(tmp_path):
    assert_refused(cli("rewrite", tmp_path / "none.onnx"), "does not exist")
    assert_refused(cli("rewrite", tmp_path), "holds no .onnx file")
    options = ort.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "m.ort"), 3
    ort.InferenceSession(GOOD, options)
    assert_refused(cli("rewrite", tmp_path / "m.ort"), ".ort format")


def test_an_opset_newer_than_onnx_runtime(tmp_path):
    onnx.save(parse(SIMPLE, newest_opset() + 1), tmp_path / "m.onnx")
    assert_refused(cli("rewrite", tmp_path / "m.onnx"), f"opset {newest_opset() + 1}, newer than")


def external(folder, **entries):
    folder.mkdir(exist_ok=True)
    onnx.save(language_model(1), folder / "m.onnx", save_as_external_data=True, location="out.onnx.data")
    model = onnx.load(folder / "m.onnx", load_external_data=False)
    for entry in model.graph.initializer[0].external_data:
        entry.value = entries.get(entry.key, entry.value)
    (folder / "m.onnx").write_bytes(model.SerializeToString())
    return folder / "m.onnx"


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"location": "gone.bin"}, "gone.bin, which is missing"),
        ({"location": "../secret"}, "leaves the model's folder"),
        ({"location": "..\\secret"}, "leaves the model's folder"),
        ({"location": "{tmp}/secret"}, "leaves the model's folder"),
        ({"location": "link"}, "is a link that leaves"),
        ({"length": "999999999"}, "is truncated"),
        ({"offset": "-8"}, "is truncated"),
        ({"offset": "far"}, "bad offset"),
        ({"length": "2000"}, "does not fit its shape"),
    ],
)
def test_external_data_that_is_missing_or_elsewhere(entries, words, tmp_path):
    (tmp_path / "secret").write_bytes(bytes(100_000))
    path = external(tmp_path / "in", **{key: value.format(tmp=tmp_path) for key, value in entries.items()})
    (tmp_path / "in" / "link").symlink_to(tmp_path / "secret")
    assert_refused(cli("rewrite", path), words)


def test_an_output_that_would_destroy_the_input(tmp_path):
    path = external(tmp_path)
    (tmp_path / "alias.onnx").symlink_to(path)
    for output in (path, tmp_path / "alias.onnx", tmp_path / "out.onnx", tmp_path / "out.onnx.data"):
        assert_refused(cli("rewrite", path, "-o", output), "same file as the input")
    assert_refused(cli("rewrite", path, "--report", path), "same file as the input")
    assert_refused(cli("rewrite", path, "--report", tmp_path / "out.onnx.data"), "binary file")
    new = tmp_path / "new.onnx"
    assert_refused(cli("rewrite", path, "-o", new, "--report", f"{new}.data"), "two outputs")
    assert_refused(cli("rewrite", path, "-o", tmp_path / "new.ort"), "onnxlut mobile")
    assert_refused(cli("tables", "--format", "json", "-o", path), "binary file")
    assert_refused(cli("rewrite", path, "-o", path / "below.onnx"), "cannot write")


@settings(max_examples=150)
@given(edits=st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 127)), min_size=1, max_size=3))
def test_a_damaged_file_is_rewritten_or_refused(edits, tmp_path):
    content = bytearray(GOOD)
    for position, value in edits:
        content[position] = value
    (tmp_path / "m.onnx").write_bytes(content)
    result = cli("rewrite", tmp_path / "m.onnx", "--backend", "fused", "--no-quantize", "--no-check")
    assert result.exit_code in (0, 2)
