"""Every example in the manual runs, and its links and signatures are real."""

import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import random_edges, structured

import lowdist

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def samples(cli, rng):
    rows = structured(rng, 100, 40, np.float32)
    for name, array in (("vectors", rows[:90]), ("new", rows[90:]), ("pca", rows[:90, :20])):
        np.save(name, array)
    edges = random_edges(rng, 50, 0.3, "real")
    Path("roads.gr").write_text(f"p sp 50 {len(edges)}\n" + "".join(f"a {u + 1} {v + 1} {x}\n" for u, v, x in edges))
    Path("cities.csv").write_text(",a,b,c\na,0,3,4\nb,3,0,5\nc,4,5,0\n")
    Path("distances.csv").write_text("name,3,17,40\nnew,1.5,2,0.5\n")
    Path("access.log").write_text("10.0.0.7 GET /\n10.0.0.9 GET /a\n")
    Path("sales.csv").write_text("customer,amount\nAda,2.5\nBo,-1\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, samples, cli):
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        for command in re.findall(r"^\$ (.*)", block, re.MULTILINE):
            if "|" in command:
                path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
                subprocess.run(command, shell=True, check=True, env={**os.environ, "PATH": path})
            else:
                result = cli(*shlex.split(command)[1:])
                assert result.code == 0, (command, result.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            for title in re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
        ]


def test_the_api_page_has_every_name_with_its_signature():
    text = (ROOT / "docs" / "api.md").read_text()
    assert all(f"`{name}" in text for name in lowdist.__all__)
    for name, parameters in re.findall(r"^\| `(\w+)\((.*?)\)` \|", text, re.MULTILINE):
        written, real = (
            inspect.signature(f).parameters.values() for f in (eval(f"lambda {parameters}: 0"), getattr(lowdist, name))
        )
        assert [(p.name, p.kind, p.default) for p in written] == [(p.name, p.kind, p.default) for p in real]
