"""The keywords that the four image functions share."""

import inspect
import pickle
import re

import numpy as np
import pytest

import nnlsfast as nf

FUNCTIONS = nf.deconvolve, nf.deconvolve_views, nf.deconvolve_tiled, nf.estimate


def described(function):
    headings = re.findall(r"^\w+(?:, \w+)*$", inspect.getdoc(function), re.MULTILINE)
    return {name for heading in headings for name in heading.split(", ")}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_keyword_is_shown_and_described_and_any_other_is_refused(function):
    parameters = inspect.signature(function).parameters
    assert "workers" in parameters and set(parameters) <= described(function) | described(nf.deconvolve)
    assert pickle.loads(pickle.dumps(function)) is function
    with pytest.raises(TypeError, match=rf"{function.__name__}\(\) got an unexpected keyword argument 'worker'"):
        function(np.ones((9, 9)), np.ones((3, 3)), worker=1)
