"""The graph back end: a method as standard ops, at the model's own opset."""

import math
from functools import partial

from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import Fragment
from onnxlut.ops.site import Site
from onnxlut.ops.softmax.emitter import SHORT_ROW, Emitter, Value

# The first with Where, and with Less on integers.
OLDEST_OPSET = 9


def lower(f: Fragment, x: str, site: Site, method: Method, carry: str, table_sizes: dict[str, int]) -> str:
    may_be_empty = site.dims is None or not all(isinstance(size, int) and size > 0 for size in site.dims)
    emitter = partial(
        Emitter,
        f,
        carry=carry,
        table_sizes=table_sizes,
        may_be_empty=may_be_empty,
        short_rows=_is_short(site),
    )
    axis = site.axis
    if site.dims and axis < 0 and (f.opset < 11 or axis != -1):
        axis += len(site.dims)
    if not site.flatten:
        return method.softmax(emitter(axis), Value(x)).name
    rows = Value(f.op("Flatten", x, axis=axis))
    y = method.softmax(emitter(1), rows).name
    return f.restore_shape(f.op("Reshape", y, f.ints(-1)), x, may_be_empty)


def _is_short(site: Site) -> bool:
    row = site.row_dims
    sizes = [size for size in row if isinstance(size, int)]
    return bool(row) and len(sizes) == len(row) and 0 < math.prod(sizes) <= SHORT_ROW
