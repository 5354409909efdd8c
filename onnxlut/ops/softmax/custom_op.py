"""The op back end: one `LutSoftmax` node, which carries its tables."""

from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import OUR_DOMAIN
from onnxlut.ops.site import Site


def table_attributes(method: Method) -> dict[str, list[int]]:
    return {
        "exp_table": method.exp_table.entries.ravel().tolist(),
        "sum_table": method.sum_table.entries.ravel().tolist(),
    }


def lower(f: Fragment, x: str, site: Site, method: Method) -> str:
    return f.op(
        "LutSoftmax",
        x,
        domain=OUR_DOMAIN,
        method=method.name,
        bits=method.bits,
        overflow=method.overflow,
        axis=site.axis,
        flatten=int(site.flatten),
        **table_attributes(method),
    )
