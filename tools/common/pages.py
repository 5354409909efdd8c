"""Markdown tables, and their places in a page."""

import re
from collections.abc import Iterable, Mapping, Sequence

_BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refresh(text: str, blocks: Mapping[str, str]) -> str:
    """Fill what lies between each `<!-- table: NAME -->` and the next `<!-- end -->`."""
    return _BLOCK.sub(lambda match: f"{match[1]}{blocks.get(match[2], 'Not run.')}\n{match[3]}", text)


def table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    padded = ([*map(str, line), *[""] * (len(header) - len(line))] for line in lines)
    head, *body = (f"| {' | '.join(cells)} |" for cells in (header, *padded))
    return "\n".join([head, "|---" * len(header) + "|", *body])
