"""One self-contained HTML page, with no script and nothing fetched."""

import base64
import math
import struct
import zlib
from itertools import zip_longest
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from onnxlut.inputs.interface import Array
from onnxlut.model.files.text import printable
from onnxlut.ops.measuring import BINS_PER_OCTAVE, Picture, SiteError
from onnxlut.parity.reports import tables
from onnxlut.parity.result import VerifyResult

_COLOURS = np.array([(255, 255, 255), (158, 202, 225), (49, 130, 189), (8, 48, 107)])


def to_html(result: VerifyResult) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or "", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    worst = result.worst_site
    return environment.get_template("page.html.jinja").render(
        result=result,
        tables=tables,
        worst=worst,
        histogram=_histogram(result.sites),
        maps=_maps(worst.picture) if worst and worst.picture else None,
    )


def _histogram(sites: list[SiteError]) -> dict[str, Any] | None:
    """Positions and heights are percentages of the plot."""
    counts = [sum(column) for column in zip_longest(*(site.histogram for site in sites), fillvalue=0)]
    if not counts:
        return None
    ends = sorted({site.table_range for site in sites if site.table_range})
    octaves = math.floor(max([len(counts) / BINS_PER_OCTAVE, *map(math.log2, ends)])) + 1
    width = 100 / (octaves * BINS_PER_OCTAVE)
    bars = [
        {
            "x": i * width,
            "height": max(100 * count / max(counts), 0.5),
            "past": bool(ends) and 2 ** ((i + 0.5) / BINS_PER_OCTAVE) >= ends[0],
            "title": f"{count:,} rows from {2 ** (i / BINS_PER_OCTAVE):.3g}",
        }
        for i, count in enumerate(counts)
        if count
    ]
    return {
        "bars": bars,
        "width": width,
        "tallest": max(counts),
        "ticks": [(100 * i / octaves, f"{2**i:,}") for i in range(0, octaves + 1, -(-octaves // 10))],
        "ends": [(100 * math.log2(end) / octaves, f"{end:.1f}") for end in ends],
    }


def _maps(picture: Picture) -> list[tuple[str, str]]:
    top = max(float(picture.exact.max()), float(picture.approximate.max()))
    difference = np.abs(picture.exact - picture.approximate)
    panels = {"Exact": picture.exact, "From the tables": picture.approximate, "Difference": difference}
    # The square root keeps small weights visible beside a peak.
    return [(title, _png(np.sqrt(weights / top))) for title, weights in panels.items()]


def _png(levels: Array) -> str:
    """Base64 of a PNG, from values between 0 and 1."""
    stops = np.linspace(0, 1, len(_COLOURS))
    pixels = np.stack([np.interp(levels, stops, channel) for channel in _COLOURS.T], -1).astype(np.uint8)
    scanlines = b"".join(b"\0" + row.tobytes() for row in pixels)
    header = struct.pack(">IIBBBBB", levels.shape[1], levels.shape[0], 8, 2, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(scanlines), b"IEND")
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
