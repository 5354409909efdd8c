"""Marks tell what a rewrite added. Release 0.1.0 left none, so its models are told from their names."""

from pathlib import Path

import onnx
import pytest

import onnxlut
from onnxlut.model.files.load import load
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import all_nodes
from onnxlut.packaging.accelerators import split_reports
from onnxlut.pipeline.record import read_record
from tests.packaging.test_accelerators import MODELS

UNMARKED = Path(__file__).parents[1] / "stored" / "0.1.0" / "unmarked"
# Each of `MODELS` and its back end: the sites and products that left NNAPI, and the nodes afterwards.
AS_THAT_RELEASE_SAID = {
    ("transformer", "op"): (2, 7, 71),
    ("transformer", "fused"): (2, 7, 55),
    ("down-projection", "graph"): (1, 1, 58),
    ("subgraph", "op"): (2, 0, 5),
    ("function", "graph"): (1, 0, 84),
    ("spelled out", "op"): (0, 0, 1),
    ("attention op", "op"): (0, 0, 7),
    ("attention op", "fused"): (0, 0, 3),
}


def splits(model):
    return split_reports(model, read_record(model, "model"))


def unmarked(name, backend, folder):
    """The samples leave their weights out, since a split does not depend on them."""
    text = (UNMARKED / f"{name.replace(' ', '-')}.{backend}.onnxtxt").read_text()
    (folder / "old.onnx").write_bytes(onnx.parser.parse_model(text).SerializeToString())
    (folder / "zeros").write_bytes(bytes(1 << 16))
    return folder / "old.onnx"


@pytest.mark.parametrize(("name", "backend"), AS_THAT_RELEASE_SAID)
def test_a_model_with_no_marks(name, backend, tmp_path):
    model = load(unmarked(name, backend, tmp_path)).proto
    assert not any(map(read_mark, all_nodes(model)))
    told = splits(model)
    assert (told[0].sites_moved, told[0].products_moved, told[0].after.nodes) == AS_THAT_RELEASE_SAID[
        name, backend
    ]
    for report, real in zip(told, split_reports(MODELS[name], None), strict=True):
        assert (report.before.partitions, report.before.cpu_ops) == (
            real.after.partitions,
            real.after.cpu_ops,
        )
        # Fused attention comes back without the ops that it absorbed.
        assert report.before == real.after or backend == "fused"


def test_a_model_with_no_marks_is_packaged(tmp_path):
    (packaged,) = onnxlut.mobile(unmarked("transformer", "fused", tmp_path), tmp_path / "out").models
    assert (packaged.rewritten, packaged.custom_ops, packaged.difference) == (True, ["LutAttention"], 0)
    assert [report.sites_moved for report in packaged.accelerators] == [2, 2, 2]


@pytest.mark.parametrize("names", ["", "s/lut/{}", "h/rows/Mul_{}", "{}_scales_mul"])
@pytest.mark.parametrize(("name", "backend"), AS_THAT_RELEASE_SAID)
def test_a_marked_model_does_not_depend_on_names(name, backend, names):
    """Not even on those that release 0.1.0 gave to what it added."""
    model = onnxlut.rewrite(MODELS[name], backend=backend, check=False).model
    told = splits(model)
    for number, node in enumerate(all_nodes(model)):
        node.name = names.format(number)
    assert splits(model) == told
