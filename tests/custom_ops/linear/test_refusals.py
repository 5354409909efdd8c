"""A model file is untrusted: wrong attributes and shapes get an error that names them."""

import re

import pytest

import onnxlut
from onnxlut.runtime.sessions import load_failure, quiet_options
from tests.custom_ops.linear import forgeries


@pytest.mark.parametrize(("words", "model"), list(forgeries.bad_attributes()))
def test_a_wrong_attribute_fails_the_load(words, model):
    assert re.search(f"ai.onnxlut::Lut.*{re.escape(words)}", load_failure(model) or "")


@pytest.mark.parametrize(("words", "model", "feeds"), list(forgeries.bad_inputs()))
def test_a_wrong_input_fails_the_run(words, model, feeds):
    session = onnxlut.session(model, threads=1, options=quiet_options())
    with pytest.raises(Exception, match=f"ai.onnxlut::Lut.*{re.escape(words)}"):
        session.run(None, feeds)
