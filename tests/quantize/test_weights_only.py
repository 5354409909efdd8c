"""`--weights-only` stores 8-bit weights, and computes in float."""

import json

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.inputs.synthetic import synthetic_feeds
from tests.quantize.support import assert_close, model_of, quantized_elements
from tests.support import assert_refused, cli, language_model, normal, op_types, run, sqnr, token_feed
from tools import small_models

INTEGER_OPS = {
    "MatMulInteger",
    "ConvInteger",
    "DynamicQuantizeLinear",
    "DynamicQuantizeLSTM",
    "DequantizeLinear",
}


@pytest.mark.parametrize(
    "options",
    [{}, {"no_divider": True}, {"backend": "op"}, {"per_channel": False}, {"shapes": {"input_ids": (2, 12)}}],
    ids=str,
)
def test_a_transformer_is_a_third_of_its_size_with_no_integer_product(options):
    model = small_models.decoder()
    feed = next(synthetic_feeds(model, {"input_ids": (2, 12)}, count=1))
    result = assert_close(model, feed, weights_only=True, **options)
    assert not INTEGER_OPS & set(op_types(result.model))
    assert quantized_elements(result.model) == quantized_elements(onnxlut.rewrite(model).model)
    assert not (options.get("no_divider") and result.report.hard_ops)


def test_attention_rounds_without_the_op_that_rknn_refuses_beside_8_bit_weights():
    model = small_models.vision(layers=1)
    assert "QuantizeLinear" not in op_types(onnxlut.rewrite(model, weights_only=True).model)
    assert "QuantizeLinear" in op_types(onnxlut.rewrite(model).model)


@pytest.mark.parametrize(
    ("text", "x", "shapes"),
    [
        ("y = Conv(x, w)", (1, 8, 9, 9), {"w": (16, 8, 3, 3)}),
        ("y = MatMul(x, w)", (3, 5, 32), {"w": (3, 32, 16)}),
        ("y = Gemm<transB = 1, alpha = 0.5>(x, w)", (5, 32), {"w": (16, 32)}),
        ('y = Einsum<equation = "bsd,dhk->bshk">(x, w)', (2, 5, 32), {"w": (32, 2, 8)}),
        ("y = LSTM<hidden_size = 8>(x, w, r)", (5, 2, 16), {"w": (1, 32, 16), "r": (1, 32, 8)}),
    ],
)
def test_every_op_with_weights_keeps_its_float_form(text, x, shapes):
    feed, weights = {"x": normal(*x)}, {name: normal(*shape, scale=0.2) for name, shape in shapes.items()}
    types = ["MatMul", "Conv", "LSTM"]
    result = assert_close(model_of(text, feed, weights), feed, least=38, weights_only=True, op_types=types)
    assert not INTEGER_OPS & set(op_types(result.model))
    assert quantized_elements(result.model) == sum(weight.size for weight in weights.values())
    assert not any("--reduce-range" in notice for notice in result.report.notices)


def test_an_outlier_in_the_activations_costs_nothing():
    feed = {"x": normal(4, 64) * np.where(np.arange(64) == 3, 1e4, 1).astype("f")}
    weights = {"w": normal(64, 16) * (np.arange(64) != 3)[:, None].astype("f")}
    assert_close(model_of("y = MatMul(x, w)", feed, weights), feed, least=40, weights_only=True)


@pytest.mark.parametrize("other", [["--no-quantize"], ["--backend", "fused"], ["--no-scale-rows"]])
def test_what_cannot_go_with_it_is_refused(other, tmp_path):
    onnx.save(language_model(), tmp_path / "m.onnx")
    assert_refused(cli("rewrite", tmp_path / "m.onnx", "--weights-only", *other), other[0], "--weights-only")
    assert not (tmp_path / "m.lut.onnx").exists()


def test_tune_writes_a_plan_that_replays_it(tmp_path, feed_folder):
    onnx.save(language_model(), source := tmp_path / "m.onnx")
    assert cli("tune", source, "--inputs", feed_folder, "--weights-only").exit_code == 0
    plan = tmp_path / "m.lut.plan.json"
    assert json.loads(plan.read_text())["quantization"]["weights_only"] is True
    replayed = onnxlut.rewrite(source, tmp_path / "again.onnx", plan=plan)
    assert replayed.path.read_bytes() == (tmp_path / "m.lut.onnx").read_bytes()
    assert replayed.report.weights_quantized and "MatMulInteger" not in op_types(replayed.model)
    assert sqnr(run(language_model(), token_feed())[0], run(replayed.model, token_feed())[0]) > 20
    assert onnxlut.verify(source, replayed.path, feed_folder).outputs[0].quantization.sqnr_db > 25


def test_a_plan_without_it_has_no_such_field():
    assert "weights_only" not in onnxlut.Plan().to_dict()["quantization"]
