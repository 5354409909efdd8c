"""What to tell a user: about settings that may not do what they expect, and about a failed check."""

import math
from collections.abc import Iterator

from onnxlut.arithmetic.softmax import Method, make_method
from onnxlut.ops.measuring import Diagnosis, SiteError, worst
from onnxlut.ops.softmax.site import SoftmaxSite

_EXACT_IN_FLOAT32 = 2**24
_VOCABULARY_LENGTH = 8192


def cautions(site: SoftmaxSite, method: Method, carry: str) -> Iterator[str]:
    length = site.dims[site.axis] if site.dims and -len(site.dims) <= site.axis < len(site.dims) else None
    long_rows = isinstance(length, int) and length > _VOCABULARY_LENGTH
    if long_rows and not site.attention and (method.name, method.bits) != ("exp2", 16):
        yield (
            f"{site.name} has rows of {length:,}, whose small probabilities become 0. "
            "To keep more of them use exp2 with --bits 16, or leave the softmax with --only attention."
        )
    if method.name == "exp2" and method.overflow == "paper":
        yield "--overflow does nothing for exp2, whose table covers every sum."
    if method.sum_entries and not method.sum_table.entries.ravel()[-1]:
        yield f"The sum table of {method} ends in zeros, so rows with such a sum give zeros."
    if carry == "float":
        longest = _EXACT_IN_FLOAT32 // method.peak
        yield f"With --carry float, {method} is sure to give the same bits on rows of up to {longest:,}."


def diagnose(errors: list[SiteError]) -> Diagnosis:
    if any(error.cut_off for error in errors):
        return _too_short(errors)
    site = worst(errors)
    where = f", most of all at {site.name}" if site else ""
    if site and site.fused:
        remedy = "Use --backend op, or let `onnxlut tune --backend fused` choose the softmaxes to fuse"
        return Diagnosis("fused attention", f"8-bit attention is the cause{where}. {remedy}.")
    coarse = f"The tables are too coarse{where}."
    if site is None or site.method not in (str(make_method("exp2", bits)) for bits in (8, 16)):
        remedy = "Use --method exp2 --bits 8, or leave that softmax with --exclude."
        return Diagnosis("table precision", f"{coarse} {remedy}")
    return Diagnosis(
        "table precision",
        f"{coarse} Wider entries are not enough: leave that softmax with --exclude, or allow more error.",
        gentler=f"{coarse} Use --bits 16, or leave that softmax with --exclude.",
        gain=min(_gain_at_16_bits(errors), _gain_at_16_bits([site])),
    )


def _gain_at_16_bits(errors: list[SiteError]) -> float:
    levels = [(e.sqnr_db, e.sqnr_db_at_16_bits or e.sqnr_db) for e in errors if e.sqnr_db is not None]
    now, then = (sum(10 ** (-level / 10) for level in column) for column in zip(*levels, strict=True))
    return float(now / then)


def _too_short(errors: list[SiteError]) -> Diagnosis:
    site = max(errors, key=lambda error: (error.cut_off, error.past_table or 0))
    entries = math.ceil(max(error.largest_sum or 0 for error in errors)) + 2
    advice = (
        f"The table's range is too short: {site.past_table or 0:.1%} of the rows at {site.name} sum past "
        f"its end. Use --overflow shift, --sum-entries {entries} or more, or --method exp2."
    )
    return Diagnosis("table range", advice, urgent=True)
