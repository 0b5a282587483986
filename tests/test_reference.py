"""Every public name documents its arguments, and has an example that runs."""

import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import jaxbertrand as jb
from tests.helpers import PUBLIC


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_example(name, tmp_path, monkeypatch):
    text = inspect.cleandoc((value := PUBLIC[name]).__doc__)
    if inspect.isfunction(value):
        described = ", ".join(re.findall(r"^    ([\w, ]+):", text, re.MULTILINE)).split(", ")
        assert set(inspect.signature(value).parameters) <= set(described)
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        text, {"jax": jax, "np": np, "jb": jb}, name, None, 0
    )
    assert test.examples and not doctest.DocTestRunner().run(test).failed
