"""Models for the checks: four transformers with random weights, spelled as exporters do, and single ops."""

from typing import Any

import numpy as np
import onnx
import onnx.parser

VOCABULARY, POSITIONS, WIDTH, HEADS, HIDDEN = 96, 128, 64, 2, 128
IMAGE, PATCH, CLASSES = 32, 8, 100
FRAMES = 1024
_TOKENS = "int64[batch, length] input_ids, int64[batch, length] attention_mask"

_SPELLINGS = {
    "inverse_root": "h = Constant<value_float = -0.5>()  y = Pow(x, h)",
    "square_root": "y = Sqrt(x)",
    "exponential": "y = Exp(x)",
    "logarithm": "y = Log(x)",
    "sine": "y = Sin(x)",
    "cosine": "y = Cos(x)",
    "gelu_tanh": 'y = Gelu<approximate = "tanh">(x)',
    "silu": "h = Sigmoid(x)  y = Mul(x, h)",
}


class _Builder:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._lines: list[str] = []
        self._weights: list[onnx.TensorProto] = []

    def op(self, op: str, *inputs: str | float | list[int] | np.ndarray[Any, Any]) -> str:
        """A number is a float32 constant, and a list an int64 one."""
        names = [value if isinstance(value, str) else self._store(value) for value in inputs]
        self._lines.append(f"[n{len(self._lines)}] v{len(self._lines)} = {op}({', '.join(names)})")
        return f"v{len(self._lines) - 1}"

    def random(self, *shape: int, scale: float = 1, centre: float = 0) -> str:
        return self._store(self._rng.normal(centre, scale, shape))

    def linear(self, x: str, inputs: int, outputs: int) -> str:
        product = self.op("MatMul", x, self.random(inputs, outputs, scale=inputs**-0.5))
        return self.op("Add", product, self.random(outputs, scale=0.1))

    def heads(self, x: str) -> str:
        split = self.op("Reshape", self.linear(x, WIDTH, WIDTH), [0, 0, HEADS, WIDTH // HEADS])
        return self.op("Transpose<perm = [0, 2, 1, 3]>", split)

    def attend(self, q: str, k: str, v: str, bias: str | None) -> str:
        op = self.op
        depth = op("Sqrt", op("Cast<to = 1>", op("Gather", op("Shape", q), [3])))
        scores = op("Div", op("MatMul", q, op("Transpose<perm = [0, 1, 3, 2]>", k)), depth)
        mixed = op("MatMul", op("Softmax", op("Add", scores, bias) if bias else scores), v)
        joined = op("Reshape", op("Transpose<perm = [0, 2, 1, 3]>", mixed), [0, 0, WIDTH])
        return self.linear(joined, WIDTH, WIDTH)

    def layer_norm(self, x: str) -> str:
        gain, bias = self.random(WIDTH, scale=0.1, centre=1), self.random(WIDTH, scale=0.1)
        # RKNN needs the defaults written out, as exporters do.
        return self.op("LayerNormalization<axis = -1, epsilon = 1e-5>", x, gain, bias)

    def mlp(self, x: str) -> str:
        op, h = self.op, self.linear(x, WIDTH, HIDDEN)
        h = op("Mul", op("Mul", h, op("Add", op("Erf", op("Div", h, 2**0.5)), 1)), 0.5)
        return self.linear(h, HIDDEN, WIDTH)

    def finish(self, result: str, dims: str, inputs: str = _TOKENS) -> onnx.ModelProto:
        body = "\n".join([*self._lines, f"y = Identity({result})"])
        text = f'<ir_version: 8, opset_import: ["": 17]> small ({inputs}) => (float[{dims}] y) {{ {body} }}'
        model = onnx.parser.parse_model(text)
        model.graph.initializer.extend(self._weights)
        return model

    def _store(self, value: Any) -> str:
        array = np.asarray(value, np.int64 if isinstance(value, list) else np.float32)
        self._weights.append(onnx.numpy_helper.from_array(array, f"w{len(self._weights)}"))
        return str(self._weights[-1].name)


def encoder(layers: int = 2) -> onnx.ModelProto:
    """Like a BERT for sentence embeddings: layer norm, GELU, a mean under the mask, and an L2 norm."""
    b = _Builder()
    op, norm = b.op, b.layer_norm
    mask = op("Cast<to = 1>", "attention_mask")
    bias = op("Mul", op("Sub", 1, op("Unsqueeze", mask, [1, 2])), -1e4)
    places = op("Slice", b.random(POSITIONS, WIDTH), [0], op("Gather", op("Shape", "input_ids"), [1]))
    x = norm(op("Add", op("Gather", b.random(VOCABULARY, WIDTH), "input_ids"), places))
    for _ in range(layers):
        x = norm(op("Add", x, b.attend(b.heads(x), b.heads(x), b.heads(x), bias)))
        x = norm(op("Add", x, b.mlp(x)))
    kept = op("Unsqueeze", mask, [2])
    total, count = (op("ReduceSum<keepdims = 0>", value, [1]) for value in (op("Mul", x, kept), kept))
    mean = op("Div", total, op("Clip", count, 1e-9))
    length = op("Clip", op("ReduceL2<axes = [1]>", mean), 1e-12)
    return b.finish(op("Div", mean, op("Expand", length, op("Shape", mean))), f"batch, {WIDTH}")


def vision(layers: int = 2) -> onnx.ModelProto:
    """Like a ViT for one image: patches from a convolution, a class token, and a norm before each block."""
    b = _Builder()
    op, norm, count = b.op, b.layer_norm, (IMAGE // PATCH) ** 2
    kernel = b.random(WIDTH, 3, PATCH, PATCH, scale=(3 * PATCH**2) ** -0.5)
    window = f"kernel_shape = [{PATCH}, {PATCH}], strides = [{PATCH}, {PATCH}]"
    patches = op(f"Conv<{window}>", "pixel_values", kernel, b.random(WIDTH, scale=0.1))
    tokens = op("Transpose<perm = [0, 2, 1]>", op("Reshape", patches, [1, WIDTH, count]))
    x = op("Add", op("Concat<axis = 1>", b.random(1, 1, WIDTH), tokens), b.random(1, count + 1, WIDTH))
    for _ in range(layers):
        h = norm(x)
        x = op("Add", x, b.attend(b.heads(h), b.heads(h), b.heads(h), None))
        x = op("Add", x, b.mlp(norm(x)))
    first = op("Reshape", op("Slice", norm(x), [0], [1], [1]), [1, WIDTH])
    return b.finish(
        b.linear(first, WIDTH, CLASSES), f"1, {CLASSES}", f"float[1, 3, {IMAGE}, {IMAGE}] pixel_values"
    )


def speech() -> onnx.ModelProto:
    """Like the attention of a speech encoder, whose rows are long and have no mask."""
    b = _Builder()
    h, dims = b.layer_norm("frames"), f"1, {FRAMES}, {WIDTH}"
    return b.finish(b.attend(b.heads(h), b.heads(h), b.heads(h), None), dims, f"float[{dims}] frames")


def decoder(layers: int = 2) -> onnx.ModelProto:
    """Like Llama: RMS norm, rotary embeddings and a gated SiLU, with a soft cap on the logits."""
    b = _Builder()
    op, half = b.op, WIDTH // HEADS // 2

    def norm(x: str) -> str:
        root = op("Sqrt", op("Add", op("ReduceMean<axes = [-1]>", op("Pow", x, 2)), 1e-6))
        return op("Mul", b.random(WIDTH, scale=0.1, centre=1), op("Mul", x, op("Div", 1, root)))

    def rotate(x: str) -> str:
        first, second = op("Slice", x, [0], [half], [3]), op("Slice", x, [half], [2 * half], [3])
        return op("Add", op("Mul", x, cos), op("Mul", op("Concat<axis = 3>", op("Neg", second), first), sin))

    mask = op("Cast<to = 1>", "attention_mask")
    places = op("Sub", op("CumSum", mask, op("Squeeze", [1])), 1)
    rows, columns = op("Unsqueeze", places, [1, 3]), op("Unsqueeze", places, [1, 2])
    angles = op("Mul", rows, np.tile(1e4 ** (-np.arange(half) / half), 2))
    sin, cos = op("Sin", angles), op("Cos", angles)
    padding = op("Mul", op("Sub", 1, op("Unsqueeze", mask, [1, 2])), -1e4)
    bias = op("Where", op("Less", rows, columns), -1e4, padding)
    x = op("Gather", b.random(VOCABULARY, WIDTH), "input_ids")
    for _ in range(layers):
        h = norm(x)
        x = op("Add", x, b.attend(rotate(b.heads(h)), rotate(b.heads(h)), b.heads(h), bias))
        h = norm(x)
        gate, up = b.linear(h, WIDTH, HIDDEN), b.linear(h, WIDTH, HIDDEN)
        x = op("Add", x, b.linear(op("Mul", op("Mul", gate, op("Sigmoid", gate)), up), HIDDEN, WIDTH))
    logits = b.linear(norm(x), WIDTH, VOCABULARY)
    return b.finish(op("Mul", op("Tanh", op("Div", logits, 30)), 30), f"batch, length, {VOCABULARY}")


def one_function(name: str) -> onnx.ModelProto:
    """A function of the float arithmetic's catalog, as the ops that it replaces."""
    body = _SPELLINGS.get(name, f"y = {name.capitalize()}(x)")
    header = '<ir_version: 10, opset_import: ["": 20]>'
    return onnx.parser.parse_model(f"{header} g (float[m, n] x) => (float[m, n] y) {{ {body} }}")
