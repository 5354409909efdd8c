"""Whatever the analysis proves about a tensor is what ONNX Runtime gives, at every input size."""

import math
from fractions import Fraction

import pytest

from onnxlut.analysis.facts import Facts
from onnxlut.model.scope import Scopes
from tests.random_graphs import FLAT, NESTED, random_graph, run_unoptimized


def assert_true(facts, values, label):
    """Numbers are right, equal symbols are equal sizes, and a product is the product of its factors."""
    symbols = {}
    for name, value in values.items():
        fact = facts(facts.scopes.main, name)
        assert fact.element_type in (None, 1), label
        assert fact.rank in (None, value.ndim), f"{name} in {label}"
        for size, real in zip(fact.dims or (), value.shape, strict=False):
            said = symbols.setdefault(size, real) if isinstance(size, str) else size
            assert said == real, f"{name} is {value.shape} and not {fact.dims} in {label}"
    for symbol, real in symbols.items():
        factors = [Fraction(part) if part[0].isdecimal() else symbols.get(part) for part in symbol.split("*")]
        assert None in factors or math.prod(factors) == real, f"{symbol} in {label}"


def check(seed):
    """How many sizes were proved to be a number, and how many are one."""
    graph = random_graph(seed, 8, [*FLAT, *NESTED, *NESTED], dynamic=seed % 3 / 2)
    model = graph.model(graph.values)
    runs, scopes = run_unoptimized(model, graph.feeds), Scopes(model)
    for measure in False, True:
        facts = Facts(scopes, measure=measure)
        for values in runs:
            assert_true(facts, values, "\n".join([str(graph.dims), *graph.steps, *graph.functions]))
    fixed = [
        facts(scopes.main, name).size(axis)
        for name, value in runs[0].items()
        for axis, size in enumerate(value.shape)
        if all(run[name].shape[axis : axis + 1] == (size,) for run in runs)
    ]
    return len(fixed) - fixed.count(None), len(fixed)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_what_is_proved_is_true_and_most_is_proved(first):
    proved, fixed = map(sum, zip(*map(check, range(first, first + 30)), strict=True))
    assert proved > fixed / 2
