"""`onnxlut inspect`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onnxlut.cli import display, options
from onnxlut.cli.display import count, say
from onnxlut.cli.rewrite import tally
from onnxlut.model.files.text import to_json

if TYPE_CHECKING:
    from onnxlut.ops.site import SiteReport
    from onnxlut.pipeline.inspection import Inspection
    from onnxlut.pipeline.plan import Plan


@click.command(short_help="Show what rewrite would do with a model.")
@click.argument("model", type=options.PATH)
@options.backend_option
@options.site_options
@options.no_divider_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def inspect(model: Path, as_json: bool, **rest: Any) -> None:
    """List each softmax in MODEL, what rewrite would do with it, and count its other hard ops."""
    from onnxlut.pipeline import inspection

    result = inspection.inspect(model, **rest)
    if as_json:
        click.echo(to_json(result.to_dict()), nl=False)
        return
    for number, one in enumerate(result.files or [result]):
        if number:
            say()
        _print(one)


def _print(found: "Inspection") -> None:
    weights = "quantized" if found.quantized else "not quantized"
    say(f"{found.model}: opset {found.opset}, {weights}, {count(len(found.sites), 'softmax')}")
    if found.settings:
        say(f"Rewritten by onnxlut {found.rewritten_by}: {_settings(found.settings)}")
    if found.sites:
        last = "Became" if found.settings else "Rewrite would"
        headers = ("Softmax", "Scope", "Form", "Axis", "Type", "Shape", "Attention", "Mask", last)
        say()
        display.table(headers, (_row(site, done=found.settings is not None) for site in found.sites))
        say()
    for reason, advice in dict.fromkeys((s.reason, s.advice) for s in found.sites if s.advice):
        say(f"Where {reason}: {advice}.")
    if found.look_alikes:
        say(f"Divisions by a sum of exponentials that are not softmax: {', '.join(found.look_alikes)}")
    say(f"Hard ops outside softmax: {tally(found.dividing_ops) or 'none'}")
    if found.shape_ops:
        say(f"Ops that divide only sizes: {tally(found.shape_ops)}")
    if found.hard_ops_left is not None:
        say(f"Hard ops that --no-divider leaves: {tally(found.hard_ops_left) or 'none'}")
        for site in (site for sites in found.other_sites.values() for site in sites if not site.replaced):
            say(f"  {site.name} ({site.form}), because {site.reason}.")


def _row(site: "SiteReport", done: bool) -> list[object]:
    shape = None if site.shape is None else " x ".join("?" if d is None else str(d) for d in site.shape)
    if not site.replaced:
        action = f"{'left' if done else 'leave'}: {site.reason}"
    else:
        action = f"{site.method} ({site.action})" if done else f"replace ({site.action})"
        action += f"; not fused: {site.reason}" if site.reason else ""
    axis = f"{site.axis} on" if site.flatten else site.axis
    attention = "yes" if site.attention else "no"
    return [site.name, site.scope, site.form, axis, site.type, shape, attention, site.mask, action]


def _settings(plan: "Plan") -> str:
    words = [str(plan.default.method), f"{plan.default.backend} back end"]
    words += ["carried in float"] if plan.carry == "float" else []
    if plan.quantization:
        words.append("weights per channel" if plan.quantization.per_channel else "weights per tensor")
        words += ["activations in float"] if plan.quantization.weights_only else []
        words += ["reduced range"] if plan.quantization.reduce_range else []
        words += (
            [f"{', '.join(plan.quantization.keep_float)} kept float"] if plan.quantization.keep_float else []
        )
    else:
        words.append("no quantization")
    words += ["no divider"] if plan.no_divider else []
    words += [f"shape {name}={'x'.join(map(str, sizes))}" for name, sizes in plan.shapes.items()]
    words += [f"only {plan.only}"] if plan.only else []
    words += [f"include {pattern}" for pattern in plan.include]
    words += [f"exclude {pattern}" for pattern in plan.exclude]
    return "; ".join(words)
