"""Every public name has an example that runs."""

import doctest
import inspect

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import PUBLIC


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, tmp_path, monkeypatch):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        text, {"jax": jax, "np": np, "jb": jb}, name, None, 0
    )
    assert test.examples and not doctest.DocTestRunner().run(test).failed
