"""Building small models from ONNX text, and running them in ONNX Runtime."""

import numpy as np
import onnx
from click.testing import CliRunner

import onnxlut
from onnxlut.cli import main
from onnxlut.model.protos import all_nodes
from onnxlut.runtime.sessions import quiet_options

BACKENDS = ("graph", "op", "fused")
DIVIDING = {"Softmax", "Div", "Reciprocal", "Exp", "Log", "Pow", "Mod"}


def parse(text, opset=17, weights=None, ir_version=10, domains=()):
    imports = ", ".join([f'"": {opset}', *(f'"{domain}": 1' for domain in domains)])
    model = onnx.parser.parse_model(f"<ir_version: {ir_version}, opset_import: [{imports}]> {text}")
    for name, array in (weights or {}).items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(array), name))
    return model


def untyped(text, inputs, outputs="y", opset=17, weights=None, domains=(), ranks=True):
    """A model whose inputs take their types from arrays, with every dimension dynamic."""
    model = parse(f"g () => () {{ {text} }}", opset, weights, domains=domains)
    for name, array in inputs.items():
        kind = onnx.helper.np_dtype_to_tensor_dtype(array.dtype)
        dims = array.shape if ranks == "static" else [None] * array.ndim if ranks else None
        model.graph.input.append(onnx.helper.make_tensor_value_info(name, kind, dims))
    model.graph.output.extend(onnx.ValueInfoProto(name=name) for name in outputs.split())
    return model


def normal(*shape, seed=0, scale=1.0):
    return (np.random.default_rng([seed, *shape]).standard_normal(shape) * scale).astype(np.float32)


def session(model):
    return onnxlut.session(model, threads=1, options=quiet_options())


def run(model, feeds):
    return session(model).run(None, feeds)


def op_types(model):
    return [node.op_type for node in all_nodes(model)]


def sqnr(expected, actual):
    expected, actual = np.asarray(expected, np.float64), np.asarray(actual, np.float64)
    assert expected.shape == actual.shape
    return 10 * np.log10(np.square(expected).sum() / max(np.square(expected - actual).sum(), 1e-300))


def rewritten(model, **options):
    result = onnxlut.rewrite(model, **{"quantize": False, **options})
    assert result.report.checked
    return result


def assert_replaced(model, *feeds, sites=1, least=30, **options):
    """Every softmax goes, and each output stays close to the original's under ONNX Runtime."""
    result = rewritten(model, **options)
    assert (result.report.sites_replaced, result.report.sites_left) == (sites, 0)
    assert not {"Softmax", "Attention", "QAttention", "MultiHeadAttention"} & set(op_types(result.model))
    before, after = session(model), session(result.model)
    for feed in feeds:
        for expected, actual in zip(before.run(None, feed), after.run(None, feed), strict=True):
            assert expected.dtype == actual.dtype
            assert sqnr(expected, actual) >= least
    return result


def cli(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def assert_refused(result, *words):
    """Exit status 2, and one message that has these words."""
    assert result.exit_code == 2, result.output
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error:")]
    assert len(errors) == 1
    for word in words:
        assert word in errors[0]


VOCABULARY, WIDTH = 96, 32


def language_model(layers=2, sharpness=0.25, outlier=None):
    """A small transformer with random weights. `outlier` names a weight that quantizes badly."""
    weights = {"tokens": normal(VOCABULARY, WIDTH), "position_embeddings": normal(256, WIDTH)}
    weights |= {"head": normal(WIDTH, VOCABULARY, scale=0.4), "heads": np.array([0, 0, 2, WIDTH // 2])}
    weights |= {"joined": np.array([0, 0, WIDTH]), "axes": np.array([1, 2]), "ones": np.ones(WIDTH, "f")}
    weights |= {"one": np.float32(1), "low": np.float32(-1e4), "scale": np.float32(sharpness)}
    body = """
        t = Gather(tokens, input_ids)  p = Gather(position_embeddings, position_ids)  h0 = Add(t, p)
        m = Cast<to = 1>(attention_mask)  m4 = Unsqueeze(m, axes)
        hidden = Sub(one, m4)  bias = Mul(hidden, low)
    """
    for i in range(layers):
        body += f"n{i} = LayerNormalization(h{i}, ones)"
        for seed, part in enumerate("qkv"):
            weights[f"w{part}{i}"] = normal(WIDTH, WIDTH, seed=3 * i + seed, scale=WIDTH**-0.5)
            perm = "[0, 2, 3, 1]" if part == "k" else "[0, 2, 1, 3]"
            body += f"""
                [{part}{i}] {part}a{i} = MatMul(n{i}, w{part}{i})  {part}b{i} = Reshape({part}a{i}, heads)
                {part}c{i} = Transpose<perm = {perm}>({part}b{i})"""
        body += f"""
            s{i} = MatMul(qc{i}, kc{i})  sb{i} = Mul(s{i}, scale)  sc{i} = Add(sb{i}, bias)
            [attention{i}] a{i} = Softmax(sc{i})  c{i} = MatMul(a{i}, vc{i})
            cb{i} = Transpose<perm = [0, 2, 1, 3]>(c{i})  cc{i} = Reshape(cb{i}, joined)
            h{i + 1} = Add(h{i}, cc{i})
        """
    if outlier:
        # A huge weight on a channel that the norm silences does nothing, until it sets a column's scale.
        weights["ones"][0], weights[outlier][0] = 0, 300
    signature = "(int64[b, n] input_ids, int64[b, n] attention_mask, int64[b, n] position_ids)"
    body += f"last = LayerNormalization(h{layers}, ones)  [head] logits = MatMul(last, head)"
    return parse(f"lm {signature} => (float[b, n, {VOCABULARY}] logits) {{ {body} }}", weights=weights)


def token_feed(seed=0, batch=2, length=48):
    ids = np.random.default_rng(seed).integers(0, VOCABULARY, (batch, length))
    positions = np.tile(np.arange(length), (batch, 1))
    mask = (positions < length - np.arange(batch)[:, None]).astype(np.int64)
    return {"input_ids": ids, "attention_mask": mask, "position_ids": positions}
