"""What users stored must open in every later release. The samples are never regenerated: add new ones."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest

import onnxlut
from tests.stored.feeds import FEEDS, digest, group_query, self_attention
from tests.support import run, session

STORED = Path(__file__).with_name("stored")
# A digest of each output, from the release that wrote the model.
BITS = json.loads((STORED / "0.1.0" / "bits.json").read_text())


@pytest.fixture
def model():
    return onnx.parser.parse_model((STORED / "format1.onnxtxt").read_text())


def test_custom_ops_of_version_1_still_compute_softmax_and_attention(model):
    x = np.float32([[0, 0, 0, 0], [1, -1, -40, 1]])
    k = np.float32([[1, 0], [0, 1], [0, 0], [0, 0]])
    y, z = run(model, {"x": x, "k": k})
    np.testing.assert_allclose(y, [[0.25] * 4, [0.468, 0.063, 0, 0.468]], atol=0.008)
    np.testing.assert_allclose(z, [x[1] / 2, x[1] * 0.119], rtol=0.03)
    assert [digest(y), digest(z)] == BITS["format1"]


@pytest.mark.parametrize("kernel", [None, "scalar"])
@pytest.mark.parametrize("name", FEEDS)
def test_custom_ops_give_the_bits_that_they_gave_when_written(name, kernel, monkeypatch):
    if kernel:
        monkeypatch.setenv("ONNXLUT_KERNEL", kernel)
    stored = onnx.parser.parse_model((STORED / "0.1.0" / f"{name}.onnxtxt").read_text())
    assert {node.domain for node in stored.graph.node} == {"ai.onnxlut"}
    loaded, names = session(stored), [output.name for output in stored.graph.output]
    found = {
        label: dict(zip(names, map(digest, loaded.run(names, feed)), strict=True))
        for label, feed in FEEDS[name].items()
    }
    assert found == BITS[name]
    assert onnxlut.inspect(stored).rewritten_by == "0.1.0"


@pytest.mark.parametrize(
    ("new", "past", "bits"),
    [(70, 0, "70b522faaad3a22b"), (12, 70, "e8108555d96bd185"), (1, 82, "dd92e387425ba90e")],
)
def test_group_query_ops_of_version_1_give_the_bits_that_they_gave_when_written(new, past, bits):
    stored = onnx.parser.parse_model((STORED / "group_query1.onnxtxt").read_text())
    outputs = run(stored, group_query(new, past))
    assert digest(np.concatenate([output.ravel().astype(np.float32) for output in outputs])) == bits


@pytest.mark.parametrize(
    ("new", "past", "bits"),
    [(70, 0, "3c079fa905c52814"), (12, 70, "f94e1388d0107723"), (1, 82, "34fc6b3af5957a14")],
)
def test_the_self_attention_op_gives_the_bits_that_it_gave_when_written(new, past, bits):
    stored = onnx.parser.parse_model((STORED / "self_attention1.onnxtxt").read_text())
    assert digest(np.concatenate([y.ravel() for y in run(stored, self_attention(new, past))])) == bits


def test_a_record_of_format_1(model):
    found = onnxlut.inspect(model)
    assert (found.rewritten_by, found.settings.default.backend) == ("0.1.0", "fused")
    assert [(site.name, site.action) for site in found.sites] == [("y", "op"), ("w", "fused")]
    assert onnxlut.rewrite(model).model == model


@pytest.mark.parametrize(
    ("change", "words"),
    [({"format_version": 2}, "upgrade"), ({"sites": [{}]}, "damaged"), ({"plan": 3}, "plan")],
)
def test_records_that_cannot_be_read(change, words, model):
    entry = model.metadata_props[0]
    entry.value = json.dumps(json.loads(entry.value) | change)
    with pytest.raises(onnxlut.InputError, match=words):
        onnxlut.inspect(model)


def test_a_plan_of_format_1():
    plan = onnxlut.Plan.load(STORED / "format1.plan.json")
    stored = json.loads((STORED / "format1.plan.json").read_text())
    assert {key: plan.to_dict()[key] for key in stored} == stored
