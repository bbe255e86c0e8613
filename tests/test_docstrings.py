"""Every public name explains its arguments and has an example, and the examples run."""

import doctest
import inspect
import sys

import numpy as np
import pytest

import pixiefw
from pixiefw import api, plot, testing
from pixiefw.testing import strategies

PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in (pixiefw, api, plot, testing, strategies)
    for name in module.__all__
    if (inspect.isclass(thing := getattr(module, name)) or inspect.isfunction(thing))
    and thing.__module__.startswith("pixiefw")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert "Examples\n---" in text
    if inspect.isfunction(thing):
        listed = text.partition("Parameters\n---")[2]
        assert [key for key in inspect.signature(thing).parameters if key not in listed] == []
    known = vars(api) | vars(testing) | {"np": np, "pixiefw": pixiefw}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(
        thing, name, globs=known | vars(sys.modules[thing.__module__])
    ):
        assert runner.run(example).failed == 0
