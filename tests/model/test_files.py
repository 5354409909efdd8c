"""Nothing is lost: not from the model, and not from the disk."""

import os
import signal
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

import onnxlut
from tests.support import assert_refused, cli, language_model, normal, parse, run, token_feed


def snapshot(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def save_external(path, location="weights.bin", above=1024):
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(language_model(), path, save_as_external_data=True, location=location, size_threshold=above)
    return path


def rich_model():
    model = parse(
        """g (float[batch, 32] x) => (float[batch, 32] y, float[batch, 32] z) {
            h = MatMul(x, w)  y = Softmax(h)  f = local.Twice(x)
            z = theirs.Op<flag = 3>(f, sparse, nibbles, tiny)
        }
        <domain: "local", opset_import: ["": 21], doc_string: "doubles">
        Twice (p) => (q) { q = Add(p, p) }""",
        21,
        {"w": normal(32, 32), "unused": normal(40, 40)},
        domains=["local", "theirs", "spare"],
    )
    model.doc_string, model.domain, model.model_version, model.producer_name = "about", "org.x", 7, "maker"
    model.graph.doc_string, model.graph.input[0].doc_string = "the graph", "the input"
    for owner in (model, model.graph, *model.graph.node):
        owner.metadata_props.add(key="source", value=getattr(owner, "op_type", "top"))
    for node in model.graph.node:
        node.doc_string = f"about {node.op_type}"
    model.graph.initializer.extend(
        [
            helper.make_tensor("nibbles", TensorProto.INT4, [4096], bytes(range(256)) * 8, raw=True),
            helper.make_tensor("tiny", TensorProto.FLOAT8E4M3FN, [2], [0.5, -2]),
        ]
    )
    values, places = (
        onnx.numpy_helper.from_array(a, n) for a, n in [(normal(2), "sparse"), (np.array([1, 5]), "i")]
    )
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, [8]))
    return model


@pytest.mark.parametrize("backend", ["graph", "op"])
def test_everything_else_in_the_model_survives(backend, tmp_path):
    before = rich_model()
    onnx.save(before, tmp_path / "m.onnx")
    result = cli("rewrite", tmp_path / "m.onnx", "--backend", backend)
    assert result.exit_code == 0
    assert "the input itself does not load" in result.stdout
    after = onnx.load(tmp_path / "m.lut.onnx")

    for field in ("ir_version", "doc_string", "domain", "model_version", "producer_name", "functions"):
        assert getattr(after, field) == getattr(before, field)
    for field in ("name", "input", "output", "doc_string", "metadata_props", "sparse_initializer"):
        assert getattr(after.graph, field) == getattr(before.graph, field)
    assert after.opset_import[:4] == before.opset_import[:]
    assert after.metadata_props[:-1] == before.metadata_props[:]
    assert after.graph.node[-2:] == before.graph.node[-2:]
    assert after.graph.initializer[:3] == before.graph.initializer[1:]
    for node in before.graph.node[:2]:
        (heir,) = [n for n in after.graph.node if n.output == node.output]
        assert (heir.doc_string, heir.metadata_props[:-2]) == (node.doc_string, node.metadata_props[:])
        assert [entry.key for entry in heir.metadata_props[-2:]] == ["onnxlut.site", "onnxlut.replaces"]


def test_same_bytes_from_another_process_and_a_second_pass(tmp_path):
    onnx.save(language_model(), source := tmp_path / "m.onnx")
    first = onnxlut.rewrite(source).path
    command = [sys.executable, "-m", "onnxlut", "rewrite", source, "-o", tmp_path / "other.onnx"]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    again = cli("rewrite", first, "--method", "rexp", "-o", tmp_path / "again.onnx")
    assert "already rewritten, so nothing changed" in again.stdout
    assert (
        first.read_bytes() == (tmp_path / "other.onnx").read_bytes() == (tmp_path / "again.onnx").read_bytes()
    )


def test_only_the_output_appears(tmp_path):
    source = save_external(tmp_path / "mes modèles" / "Réseau 1.ONNX")
    (source.parent / "Réseau 1-inferred.onnx").write_text("mine")
    before = snapshot(source.parent)
    source.parent.chmod(0o555)
    changed = source.parent.stat().st_mtime_ns
    onnxlut.rewrite(source, tmp_path / "new" / "folder" / "out.onnx")
    assert source.parent.stat().st_mtime_ns == changed
    source.parent.chmod(0o755)
    onnxlut.rewrite(source)
    after = snapshot(source.parent)
    assert after.keys() - before.keys() == {"Réseau 1.lut.ONNX", "Réseau 1.lut.ONNX.data"}
    assert before.items() <= after.items()


@pytest.mark.parametrize("quantize", [True, False])
def test_external_data_in_and_out(quantize, tmp_path):
    source = save_external(tmp_path / "in" / "m.onnx", above=0)
    expected = run(onnxlut.rewrite(language_model(), quantize=quantize).model, token_feed())[0]
    for choice, files in ((None, 2), (False, 1)):
        folder = tmp_path / str(choice)
        result = onnxlut.rewrite(source, folder / "m.onnx", quantize=quantize, external_data=choice)
        assert len(snapshot(folder)) == files
        assert result.report.bytes_after == sum(map(len, snapshot(folder).values()))
        assert np.array_equal(run(result.path, token_feed())[0], expected)
        assert np.array_equal(run(result.model, token_feed())[0], expected)


def test_data_moves_out_when_the_model_passes_protobufs_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("onnxlut.model.files.save.PROTOBUF_LIMIT", 20_000)
    onnxlut.rewrite(language_model(), tmp_path / "m.onnx", quantize=False, external_data=False)
    assert snapshot(tmp_path).keys() == {"m.onnx", "m.onnx.data"}


def test_a_hugging_face_cache(tmp_path):
    folder, blobs = tmp_path / "snapshots" / "abc" / "onnx", tmp_path / "blobs"
    save_external(folder / "model.onnx", "model.onnx_data")
    (folder / "config.json").write_text("{}")
    blobs.mkdir()
    for number, path in enumerate(sorted(folder.iterdir())):
        path.rename(blobs / str(number))
        path.symlink_to(f"../../../blobs/{number}")
    assert onnxlut.rewrite(folder / "model.onnx", tmp_path / "out.onnx").report.checked
    assert onnxlut.verify(folder / "model.onnx", tmp_path / "out.onnx").passed
    onnxlut.rewrite(folder, tmp_path / "all")
    assert snapshot(tmp_path / "all").keys() == {"model.onnx", "model.onnx.data", "config.json"}


def test_an_output_that_names_a_folder(tmp_path):
    assert cli("rewrite", save_external(tmp_path / "m.onnx"), "-o", f"{tmp_path}/new/").exit_code == 0
    assert (tmp_path / "new" / "m.lut.onnx").is_file()


def test_a_folder_gives_a_folder(tmp_path):
    save_external(tmp_path / "t5" / "decoder.onnx")
    (tmp_path / "t5" / "sub").mkdir()
    onnx.save(language_model(1), tmp_path / "t5" / "sub" / "encoder.onnx")
    (tmp_path / "t5" / "tokenizer.json").write_text("tokens")
    result = cli("rewrite", tmp_path / "t5", "--exclude", "attention1")
    assert "2 replaced, 1 left" in result.stdout
    files = snapshot(tmp_path / "t5.lut")
    assert files.keys() == {"decoder.onnx", "decoder.onnx.data", "sub", "sub/encoder.onnx", "tokenizer.json"}
    assert files["tokenizer.json"] == b"tokens"
    assert_refused(cli("rewrite", tmp_path / "t5", "--exclude", "nothing"), "matches no softmax")
    assert snapshot(tmp_path / "t5.lut") == files
    assert_refused(cli("rewrite", tmp_path / "t5", "-o", tmp_path / "t5" / "out"), "inside it")


@pytest.fixture
def earlier(tmp_path):
    """An input, and what an earlier rewrite of it left on the disk."""
    source = save_external(tmp_path / "m.onnx")
    onnxlut.rewrite(source, method="rexp")
    # A shell starts background jobs with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield source, snapshot(tmp_path)
    signal.signal(signal.SIGINT, previous)


def test_a_full_disk_leaves_the_earlier_output(earlier):
    resource = pytest.importorskip("resource")
    source, before = earlier
    command = [sys.executable, "-B", "-m", "onnxlut", "rewrite", source, "--no-quantize"]
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # noqa: E731
    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert result.returncode == 2
    assert "cannot write" in result.stderr
    assert "Traceback" not in result.stderr
    assert snapshot(source.parent) == before


def test_ctrl_c_leaves_the_earlier_output(earlier):
    source, before = earlier

    def interrupt(message):
        if message.startswith("Loading the result"):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        onnxlut.rewrite(source, quantize=False, progress=interrupt)
    assert snapshot(source.parent) == before


@pytest.mark.parametrize("trouble", ["ctrl-c", "error"])
def test_the_model_and_its_data_change_together(trouble, earlier, monkeypatch):
    source, before = earlier
    real, calls = type(source).replace, []

    def replace(path, target):
        calls.append(target)
        if len(calls) == 4 and trouble == "error":
            raise OSError(28, "No space left on device")
        if len(calls) == 3 and trouble == "ctrl-c":
            signal.raise_signal(signal.SIGINT)
        return real(path, target)

    monkeypatch.setattr(type(source), "replace", replace)
    with pytest.raises(onnxlut.OutputError if trouble == "error" else KeyboardInterrupt):
        onnxlut.rewrite(source, quantize=False)
    after = snapshot(source.parent)
    assert after.keys() == before.keys()
    changed = {name for name in after if after[name] != before[name]}
    assert changed == (set() if trouble == "error" else {"m.lut.onnx", "m.lut.onnx.data"})
