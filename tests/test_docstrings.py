"""Everything public has a numpydoc docstring that agrees with its signature, and examples that hold."""

import doctest
import importlib
import inspect
from functools import cached_property

import pytest
from numpydoc.validate import validate

PUBLIC_MODULES = [
    "mmotvol",
    "mmotvol.factors",
    "mmotvol.products",
    "mmotvol.reporting",
    "mmotvol.transport",
    "mmotvol.market.synthetic",
]
MATTERS_OF_TASTE = {
    "GL01",  # The summary starts beside the quotes.
    "GL02",  # A docstring of one line ends on it.
    "SS05",  # A summary may be a noun phrase.
    "ES01",  # An extended summary, See Also and Examples are optional.
    "SA01",
    "EX01",
}
NOT_MADE_BY_USERS = {"Chain", "Clock", "Cost", "Curves", "Lattice", "LocalVol", "Outcome", "QuantLibBridge"}
NOT_MADE_BY_USERS |= {
    "Bound",
    "Bounds",
    "Hedge",
    "Leverage",
    "StochasticChain",
    "VixChain",
    "Transport",
    "Valuation",
}
"""These describe their attributes, and not their constructors."""


def own_members(value):
    """Those that a class of ours defines, or inherits from another."""
    bases = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("mmotvol")]
    return {name: member for base in reversed(bases) for name, member in vars(base).items()}


def public_objects():
    """Each exported name, and each public member that an exported class defines."""
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            for member, own in own_members(value).items():
                is_code = inspect.isroutine(own) or isinstance(own, property | cached_property)
                is_ours = not member.endswith("_request")  # scikit-learn adds those.
                if is_code and is_ours and (member == "__call__" or not member.startswith("_")):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("path", PUBLIC)
def test_the_docstring_is_numpydoc(path):
    waived = MATTERS_OF_TASTE | ({"PR01"} if path.rpartition(".")[2] in NOT_MADE_BY_USERS else set())
    assert [error for error in validate(path)["errors"] if error[0] not in waived] == []


@pytest.mark.parametrize(
    "path", [path for path, value in PUBLIC.items() if inspect.isfunction(value) or inspect.ismethod(value)]
)
def test_every_keyword_has_a_name(path):
    kinds = {parameter.kind for parameter in inspect.signature(PUBLIC[path]).parameters.values()}
    assert inspect.Parameter.VAR_KEYWORD not in kinds


@pytest.mark.parametrize("path", [path for path, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_the_example_holds(path):
    """It runs in an empty namespace, as it would for a reader who pastes it."""
    example = doctest.DocTestParser().get_doctest(PUBLIC[path].__doc__, {}, path, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
