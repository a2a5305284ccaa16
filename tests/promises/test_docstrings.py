"""Every public name has a complete NumPy-style docstring, and every example in a docstring runs."""

import ast
import dataclasses
import doctest
import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import lowdist
import lowdist.langchain
import lowdist.sklearn

SOURCE = Path(lowdist.__file__).parent

# Users cannot import these from `lowdist`, but they are handed instances of them.
RESULT_TYPES = [
    "lowdist.advice.option.Option",
    "lowdist.auditing.records.AuditedGroup",
    "lowdist.auditing.records.AuditedPair",
    "lowdist.auditing.records.AuditedRow",
    "lowdist.certificates.fit.Fit",
    "lowdist.certificates.held_out.HeldOut",
    "lowdist.certificates.embedding.Unseen",
]
MAPS = [
    "lowdist.embeddings.maps.SetMap",
    "lowdist.embeddings.placing.placing_map.PlacingMap",
    "lowdist.projections.linear_map.LinearMap",
]
PUBLIC = [
    *(f"lowdist.{name}" for name in lowdist.__all__),
    *(f"lowdist.sklearn.{name}" for name in lowdist.sklearn.__all__),
    *(f"lowdist.langchain.{name}" for name in lowdist.langchain.__all__),
    *RESULT_TYPES,
    *MAPS,
]

# A map's other attributes have no underscore only because other layers read them.
OF_A_MAP = {"anchor_labels", "anchors", "dim", "distortions", "in_dim", "matrix", "offset", "save", "transform"}

# Of numpydoc's checks, these are left out: where the quotes stand, and the optional sections.
WAIVED = {"GL01", "GL02", "ES01", "SA01"}


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def is_map(cls):
    return cls in map(resolve, MAPS)


def members(cls):
    """The public methods, properties and fields that lowdist gives a class, by name."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("lowdist"):
            found |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_set and getattr(node.value, "id", None) == "self":
                    found.setdefault(node.attr, None)
    public = OF_A_MAP if is_map(cls) else {name for name in found if not name.startswith("_")}
    return {name: value for name, value in found.items() if name in public}


def is_method(value):
    return inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)


CLASSES = [path for path in PUBLIC if inspect.isclass(resolve(path))]
METHODS = {
    f"{path}.{name}": getattr(resolve(path), name)
    for path in CLASSES
    for name, value in members(resolve(path)).items()
    if is_method(value)
}
CALLABLES = {path: resolve(path) for path in PUBLIC} | METHODS


def is_result(cls):
    """Whether users only receive it. Its fields are then under Attributes, and not again under Parameters."""
    is_record = dataclasses.is_dataclass(cls) or issubclass(cls, tuple | Exception)
    return (is_record or is_map(cls) or cls in (lowdist.Advice, lowdist.Compressed)) and cls is not lowdist.Projection


@pytest.mark.parametrize("path", CALLABLES)
def test_numpydoc_accepts_it(path):
    value = CALLABLES[path]
    waived = WAIVED | ({"PR01"} if inspect.isclass(value) and is_result(value) else set())
    assert [error for error in validate(path)["errors"] if error[0] not in waived] == []


@pytest.mark.parametrize("path", CALLABLES)
def test_errors_are_listed(path):
    """A call that takes arguments can refuse them."""
    value = CALLABLES[path]
    if inspect.isclass(value) and (is_result(value) or path.startswith("lowdist.sklearn")):
        return  # scikit-learn's estimators check their options in `fit`.
    if set(inspect.signature(value).parameters) - {"self"}:
        assert NumpyDocString(inspect.getdoc(value))["Raises"]


@pytest.mark.parametrize("path", CLASSES)
def test_every_field_is_described(path):
    cls = resolve(path)
    doc, *inherited = (NumpyDocString(inspect.getdoc(own)) for own in cls.__mro__ if own in map(resolve, CLASSES))
    entries = [entry for own in (doc, *inherited) for entry in own["Attributes"] + own["Parameters"]]
    described = {entry.name for entry in entries if entry.type and entry.desc}
    has_own = {name for name, value in members(cls).items() if hasattr(value, "fget") and value.__doc__}
    fields = {name for name, value in members(cls).items() if not is_method(value)}
    assert fields - described - has_own == set()
    assert [entry.name for entry in doc["Attributes"] if entry.name not in members(cls)] == []


def examples():
    for file in sorted(SOURCE.rglob("*.py")):
        if ">>> " in file.read_text():
            yield re.sub(r"\.__init__$", "", ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts))


@pytest.mark.parametrize("module", list(examples()))
def test_examples_run(module, tmp_path, monkeypatch):
    """An example of a public name starts with nothing imported, as a user who pastes it does."""
    monkeypatch.chdir(tmp_path)
    public = {f"{value.__module__}.{value.__qualname__}" for value in CALLABLES.values()}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(import_module(module)):
        if example.name in public:
            example.globs = {}
        runner.run(example)
    assert runner.tries and not runner.failures
