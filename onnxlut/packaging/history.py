"""What a rewritten model was before, told from the marks on its nodes.

The answer is close, not exact: fused attention comes back without its transposes, scale and mask.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from onnxlut.model.marks import Mark
from onnxlut.ops.site import DECOMPOSED, INFIX, SiteReport
from onnxlut.ops.softmax.site import DECOMPOSED_OPS
from onnxlut.packaging.outline import Step, walk
from onnxlut.pipeline.report import RewriteReport
from onnxlut.quantize.replacing import KIND as WEIGHTS

FLOAT_PRODUCTS = {"MatMulInteger": "MatMul", "ConvInteger": "Conv"}

# How release 0.1.0, which left no marks, named the nodes that quantization added.
_QUANTIZING_OPS = ("DynamicQuantizeLinear", "DequantizeLinear")
_QUANTIZING_NAME = re.compile(r"(_scales?_mul|_quantized_cast|/rows/(?!Add)[A-Za-z]+)(_+\d+)*$")


def former_ops(step: Step) -> Sequence[str]:
    """The ops that stood in the step's place. All but the last node of a replacement have none."""
    return step.mark.replaces if step.mark else [step.op]


def with_marks(steps: list[Step], record: RewriteReport) -> list[Step]:
    """A model from before there were marks gets them from its record and the names of its nodes."""
    if any(step.mark for step in walk(steps)):
        return steps
    sites = {site.name: site for site in record.sites if site.replaced}

    def marked(step: Step) -> Step:
        site = sites.get(step.name.rpartition(f"{INFIX}/")[0])
        mark = _site_mark(step, site) if site else _weight_mark(step) if record.weights_quantized else None
        return replace(step, mark=mark, bodies=[list(map(marked, body)) for body in step.bodies])

    return list(map(marked, steps))


def _site_mark(step: Step, site: SiteReport) -> Mark:
    ops = DECOMPOSED_OPS if site.form == DECOMPOSED else (site.form,)
    if site.action == "fused" and site.form in ("Softmax", DECOMPOSED):
        ops = ("MatMul", *ops, "MatMul")
    # The last node of a site gives a value that the model already had a name for.
    inner = all(name.startswith(f"{site.name}{INFIX}/") for name in step.outputs)
    return Mark("softmax", site.name, () if inner else ops)


def _weight_mark(step: Step) -> Mark | None:
    if step.op in FLOAT_PRODUCTS:
        return Mark(WEIGHTS, step.name, (FLOAT_PRODUCTS[step.op],))
    added = step.op in _QUANTIZING_OPS or _QUANTIZING_NAME.search(step.name)
    return Mark(WEIGHTS, step.name) if added else None
