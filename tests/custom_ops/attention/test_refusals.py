"""A model file is untrusted: wrong attributes and shapes get an error that names them."""

from dataclasses import replace

import numpy as np
import pytest

from onnxlut.arithmetic.attention import attention
from onnxlut.errors import InputError
from onnxlut.runtime.sessions import load_failure
from tests.custom_ops.attention.nodes import Case, normal


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("scale", value) for value in (None, np.nan, np.inf, 1e20, "1")),
        ("fill", None),
        *(("exp_table", value) for value in (None, [1] * 15, [1] * 17, [256] * 16, [-1] * 16)),
        *(("sum_table", value) for value in (None, [1] * 31, [1] * 10000, [2**40] * 32)),
        *(("q_perm", value) for value in ([0, 0, 1], [0, 1, 3], [-1, 0, 1], [0, 1, 2**40], list(range(6)))),
        ("k_perm", [0.0, 2.0, 1.0]),
        ("v_perm", [1]),
        ("y_perm", [2, 2, 2]),
    ],
)
def test_a_wrong_attribute_fails_the_load(name, value):
    failure = load_failure(normal(3, 3).model(**{name: value}))
    assert "ai.onnxlut::LutAttention" in failure
    assert name in failure


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({"q": (8,)}, "Q has rank 1"),
        ({"k": ()}, "K has rank 0"),
        ({"v": (1, 1, 1, 4, 7, 8)}, "V has rank 6"),
        ({"bias": (1,) * 6}, "bias has rank 6"),
        ({"k": (4, 9, 7)}, "Q has head size 8 and K has 9"),
        ({"v": (4, 6, 8)}, "7 keys and 6 rows of V"),
        ({"v": (4, 1, 8)}, "7 keys and 1 rows of V"),
        ({"k": (3, 8, 7)}, "axis -3 of K has size 3"),
        ({"v": (8, 7, 8)}, "axis -3 of V has size 8"),
        ({"v": (0, 7, 8)}, "axis -3 of V has size 0"),
        ({"bias": (2, 5, 7)}, "axis -3 of bias has size 2"),
        ({"bias": (4, 7)}, "axis -2 of bias has size 4"),
        ({"mask": (5, 6)}, "axis -1 of mask has size 6"),
        ({"mask": (0,)}, "axis -1 of mask has size 0"),
        ({"q": (1, 65537), "k": (65537, 7)}, "the most is 65536"),
        ({"q": (2**40, 0), "k": (0, 0), "v": (0, 2**40)}, "too large"),
    ],
)
def test_a_wrong_shape_fails_the_run(shapes, message):
    shapes = {"q": (4, 5, 8), "k": (4, 8, 7), "v": (4, 7, 8)} | shapes
    case = Case(**{name: np.zeros(shape, np.float32) for name, shape in shapes.items()})
    with pytest.raises(Exception, match=f"ai.onnxlut::LutAttention: .*{message}"):
        case.run()


@pytest.mark.parametrize("name", ["q", "k", "v", "y"])
def test_a_permutation_must_have_its_tensors_rank(name):
    with pytest.raises(Exception, match=f"{name.upper()} has rank 3, but its permutation has 4 axes"):
        normal(3, 3).run(**{f"{name}_perm": [0, 2, 1, 3]})


def test_huge_empty_tensors_take_no_time():
    case = normal(5, 7)
    empty = np.zeros((2**40, 1, 0, 32), np.float32)
    assert replace(case, q=empty).run().shape == (2**40, 2, 0, 32)


def test_the_numpy_model_names_shapes_that_do_not_multiply():
    with pytest.raises(InputError, match=r"\(2, 3\), \(4, 5\)"):
        attention(np.ones((2, 3)), np.ones((4, 5)), np.ones((5, 6)))


@pytest.mark.parametrize("few", [-1, 17, [8, 8], []])
def test_a_wrong_number_of_few_queries_fails_the_run(few):
    with pytest.raises(Exception, match="few_queries needs one number"):
        normal(3, 3, few_queries=few).run()
