"""What was released. Add to tests/frozen; never change or remove what is there."""

import dataclasses
import hashlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import lowdist
import lowdist.langchain
import lowdist.sklearn
from lowdist.cli.app import app

FROZEN = Path(__file__).parents[1] / "frozen"
ANSWERS = json.loads((FROZEN / "answers.json").read_text())
ROWS = np.sin(np.arange(3 * 200).reshape(3, 200) ** 2 / 7)
# The rest of a map's class is private.
OF_A_MAP = ("transform", "save", "dim", "in_dim", "matrix", "offset", "anchor", "distortions")
KEYS = [0, 1, -1, 2**63 - 1, "", "a", "007", "Zürich", "a key of more than fourteen bytes", b"\xff"]


def signature_facts(name, function):
    """One line a parameter, so that adding an optional one keeps all earlier lines."""
    yield name
    for at, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name != "self" and not p.name.startswith("_"):
            place = "by name" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else f"at {at}"
            yield f"{name}: {p.name} {place} " + ("required" if p.default is p.empty else f"= {p.default!r}")


def member_facts(name, thing, instance=None):
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    own = [member for base in thing.__mro__ if base.__module__.startswith("lowdist") for member in vars(base)]
    for member in {*fields, *own, *(vars(instance) if instance is not None else ())}:
        if not member.startswith("_") and not member.endswith("_request"):
            value = getattr(thing, member, None)
            yield from signature_facts(f"{name}.{member}", value) if inspect.isfunction(value) else [f"{name}.{member}"]


def command_facts(name, command):
    yield name
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    yield from (f"{name}: argument {at}" + " required" * argument.required for at, argument in enumerate(arguments))
    for option in (parameter for parameter in command.params if parameter not in arguments):
        yield from (
            f"{name}: {flag} " + ("required" if option.required else f"= {option.default!r}")
            for flag in option.opts + option.secondary_opts
            if "completion" not in flag
        )
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_facts(f"{name} {word}", inner)


def interface():
    rows = np.eye(2)
    instances = [
        lowdist.Points(rows),
        lowdist.Objects(["a"], "jaccard"),
        lowdist.Sketch(),
        lowdist.Index(rows),
        lowdist.CompactIndex(rows),
        lowdist.TargetNotMet(""),
    ]
    instances += [lowdist.BallGrid(rows, 1, slack=1), lowdist.BallLadder(rows, slack=1)]
    for module in (lowdist, lowdist.langchain, lowdist.sklearn):
        for name in module.__all__:
            thing = getattr(module, name)
            built_by_users = not (
                inspect.isclass(thing) and (issubclass(thing, Exception | tuple) or dataclasses.is_dataclass(thing))
            )
            yield from signature_facts(name, thing) if built_by_users or name == "Projection" else [name]
            if inspect.isclass(thing):
                yield from member_facts(name, thing, next((x for x in instances if type(x) is thing), None))
    for name in ("linear-map", "set-map", "placing-map"):
        facts = member_facts(name, type(lowdist.load(FROZEN / "1" / f"{name}.lowdist")))
        yield from (fact for fact in facts if fact.split(".")[1].startswith(OF_A_MAP))
    yield from command_facts("lowdist", get_command(app))


def test_the_released_interface_is_still_there():
    released, present = set((FROZEN / "interface.txt").read_text().splitlines()), set(interface())
    assert not released - present
    assert not present - released, "New names last for ever too. If they deserve that, add them to interface.txt."


def nearly(answer):
    if isinstance(answer, list):
        return [nearly(part) for part in answer]
    return pytest.approx(answer, rel=1e-10) if isinstance(answer, float) else answer


def projection_answer(family, in_dim, dim, seed):
    projection = lowdist.Projection(in_dim, dim, family=family, seed=seed)
    matrix = np.ascontiguousarray(projection.matrix())
    if projection.family == "orthogonal":  # LAPACK rounds it, so its bits are not promised.
        return (matrix @ np.cos(np.arange(in_dim)))[:4].tolist()
    return hashlib.sha256((matrix + 0.0).tobytes()).hexdigest()[:24]


def sketch_answer(kind, generator, seed):
    sketch = lowdist.Sketch(eps=0.2, kind=kind, generator=generator, seed=seed)
    sketch.update(KEYS, np.arange(1, 11))
    return [*sketch.counters.shape, hashlib.sha256(sketch.counters.tobytes()).hexdigest()[:24]]


def saved_answer(path):
    thing = lowdist.load(path)
    if isinstance(thing, lowdist.Sketch):
        top = [[repr(key), found.value] for key, found in thing.top(3)] if thing.kind == "count" else []
        return [repr(thing), thing.updates, thing.norm().value, *(part for entry in top for part in entry)]
    if isinstance(thing, lowdist.Index):
        found = thing.search(ROWS[:, : thing.dim], 2)
        return [
            len(thing),
            *found.indices.ravel().tolist(),
            *found.distances.ravel().tolist(),
            *map(repr, found.labels.ravel().tolist()),
        ]
    if hasattr(thing, "anchors"):
        return [
            *map(repr, thing.anchor_labels),
            *thing.transform(np.abs(ROWS[:, : len(thing.anchors)])).ravel().tolist(),
        ]
    return thing.transform(ROWS)[:, :3].ravel().tolist()


@pytest.mark.parametrize(("arguments", "answer"), ANSWERS["projections"], ids=str)
def test_a_seed_gives_the_same_map(arguments, answer):
    assert projection_answer(*arguments) == nearly(answer)


@pytest.mark.parametrize(("arguments", "answer"), ANSWERS["sketches"], ids=str)
def test_a_seed_gives_the_same_counters(arguments, answer):
    assert sketch_answer(*arguments) == answer


@pytest.mark.parametrize("name", ANSWERS["saved"])
def test_a_saved_file_gives_the_same_answers(name, tmp_path):
    assert saved_answer(FROZEN / name) == nearly(ANSWERS["saved"][name])
    lowdist.load(FROZEN / name).save(tmp_path / "again.lowdist")
    assert saved_answer(tmp_path / "again.lowdist") == nearly(ANSWERS["saved"][name])
