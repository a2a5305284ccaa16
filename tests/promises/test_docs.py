"""Every example in the manual runs and prints what the page shows, and every link leads somewhere.

The blocks of one page run in order, in one namespace and one temporary folder. That folder starts with a copy of
`examples/` and with the files that `examples/sample_data.py` writes.

A `console` block
    Lines that start with `$ ` are commands, and what follows each is its stdout and stderr. A command must exit with
    0, unless the next one is `echo $?`.
A `pycon` block
    A Python session with `>>>` prompts, as for doctest. Show an error as `Traceback (most recent call last):`, then
    `...`, then its last line.
A `python` block
    It only has to run.
Any other block, such as `sh` or `text`
    It is not run.

Words must match exactly, whatever the space between them. Another processor rounds differently, so a number may be off
by 2%, and one with a decimal point also by 1 in its last place. The pair in "rows 3 and 17" may be any pair, and as
the worst pair may then be at the other end of the range, only its eps is compared. The worst rows may be any rows,
with any change. A line that is only `...` stands for
any lines. A comment on the line before a block changes the rules for that block:

    <!-- tolerance: 0.1 -->                    Numbers may be off by this share.
    <!-- tolerance: 0.1; varies: Held out -->  Also, lines that start with these words may have any numbers.
    <!-- not run: the reason -->               The block is skipped.

To write the real output into the pages, run this, and read the diff. Add `-k tutorial` for one page. Output that is
abridged with `...` is kept for as long as it matches. Once it does not, it is written in full: abridge it again.

    LOWDIST_UPDATE_DOCS=1 pytest tests/promises/test_docs.py
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import lowdist
from lowdist.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GENERATED = "<!-- Written by docs/tools/reference.py"  # test_docstrings.py runs the examples of these pages.
WRITTEN_PAGES = [page for page in PAGES if GENERATED not in page.read_text("utf-8")]
UPDATE = bool(os.environ.get("LOWDIST_UPDATE_DOCS"))
TOLERANCE = 0.02

BLOCK = re.compile(r"^(?:<!-- (?P<rule>[^\n]*) -->\n)?```(?P<language>\w*)\n(?P<body>.*?)^```$", re.M | re.S)
COMMAND = re.compile(r"^(\$ (?:.*\\\n)*.*\n)", re.M)
STATEMENT = re.compile(r"^(>>> .*\n(?:\.\.\. .*\n)*)", re.M)
NUMBER = re.compile(r"(?<![\w.])(\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
PAIR = re.compile(r"(?:'[^'\n]*' and '[^'\n]*' \()?\brows \d+ and \d+(?:\)?, [-+][\d.]+% in distance)?")
WORST_ROW = re.compile(r"(?:\brow \d+|'\d+') \([\d.]+%\)")
NOTES_ABOUT_TIME = re.compile(r"^(Note: Compiling.*|.* to go, at the rate so far\.)\n", re.M)


def page_id(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def is_close(shown, real, tolerance):
    digits, _, exponent = shown.partition("e")
    last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    expected, found = (float(number.replace(",", "")) for number in (shown, real))
    return abs(found - expected) <= max(tolerance * expected, 1.001 * last_place)


def matches(shown, real, tolerance=TOLERANCE, varies=None):
    """Whether the real output is the one shown, by the rules above."""
    shown, real = (WORST_ROW.sub("row i", PAIR.sub("rows i and j", text)) for text in (shown, real))
    if varies:
        line = re.compile(f"^{re.escape(varies)}.*", re.M)
        shown, real = (line.sub(lambda found: NUMBER.sub("n", found[0]), text) for text in (shown, real))
    patterns, numbers = [], []
    for part in re.split(r"^ *\.\.\.$", shown, flags=re.M):
        pieces = NUMBER.split(part)
        numbers += pieces[1::2]
        # The blanks are possessive, or a mismatch would backtrack for ever.
        words = (r"\s*+" + r"\s++".join(map(re.escape, piece.split())) + r"\s*+" for piece in pieces[::2])
        patterns.append(f"(?>{NUMBER.pattern})".join(words))
    found = re.fullmatch(".*?".join(patterns), real, re.S)
    return bool(found) and all(is_close(*pair, tolerance) for pair in zip(numbers, found.groups(), strict=True))


class Session:
    """Runs the examples of one page, and returns what each prints."""

    def __init__(self):
        self.names, self.exit_code = {"__name__": "__main__"}, 0

    def run_command(self, text):
        command = text.removeprefix("$ ").replace("\\\n", " ").strip()
        if command == "echo $?":
            code, self.exit_code = self.exit_code, 0
            return f"{code}\n"
        self.check_exit_code()
        program, *arguments = shlex.split(command)
        if program == "lowdist" and not re.search(r"[|<>;&$*]", command):  # A new process would take seconds.
            result = CliRunner().invoke(app, arguments, prog_name="lowdist", catch_exceptions=False)
            self.exit_code, self.output = result.exit_code, result.output
        else:
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            result = subprocess.run(
                [shutil.which("bash"), "-o", "pipefail", "-c", command],
                env={**os.environ, "PATH": path},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
            )
            self.exit_code, self.output = result.returncode, result.stdout
        return self.output

    def check_exit_code(self):
        assert self.exit_code == 0, self.output

    def run_statement(self, text, shown):
        source = "".join(f"{line[4:]}\n" for line in text.splitlines())
        with contextlib.redirect_stdout(io.StringIO()) as output:
            try:
                exec(compile(source, "<example>", "single"), self.names)
            except Exception as error:
                if not shown.startswith("Traceback"):
                    raise
                name = f"{type(error).__module__}.{type(error).__name__}".removeprefix("builtins.")
                print(f"Traceback (most recent call last):\n  ...\n{name}: {error}")
        return output.getvalue()

    def run_block(self, language, body):
        """Yield each input of a block, with the output that is shown and the real one."""
        before, *parts = (COMMAND if language == "console" else STATEMENT).split(body)
        assert not before, f"A {language} block must start with a prompt: {before}"
        for text, shown in zip(parts[::2], parts[1::2], strict=True):
            real = self.run_command(text) if language == "console" else self.run_statement(text, shown)
            yield text, shown, "".join(f"{line.rstrip()}\n" for line in NOTES_ABOUT_TIME.sub("", real).splitlines())
        self.check_exit_code()


@pytest.fixture(scope="module")
def sample_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    shutil.copytree(ROOT / "examples", folder / "examples")
    with contextlib.chdir(folder):
        runpy.run_path("examples/sample_data.py", run_name="__main__")
    return folder


@pytest.mark.parametrize("page", WRITTEN_PAGES, ids=page_id)
def test_examples_print_what_is_shown(page, sample_files, tmp_path, monkeypatch):
    shutil.copytree(sample_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    session, wrong = Session(), []

    def run(block):
        rules = dict(rule.split(": ", 1) for rule in block["rule"].split("; ")) if block["rule"] else {}
        assert set(rules) <= {"tolerance", "varies", "not run"}, block["rule"]
        if "not run" in rules or block["language"] not in ("console", "pycon", "python"):
            return block[0]
        if block["language"] == "python":
            exec(compile(block["body"], str(page), "exec"), session.names)
            return block[0]
        body = ""
        for text, shown, real in session.run_block(block["language"], block["body"]):
            is_right = matches(shown, real, float(rules.get("tolerance", TOLERANCE)), rules.get("varies"))
            if not is_right:
                wrong.append(f"{text}Shown:\n{textwrap.indent(shown, '    ')}Real:\n{textwrap.indent(real, '    ')}")
            is_abridged = re.search(r"^ *\.\.\.$", shown, re.M) and not shown.startswith("Traceback")
            body += text + (shown if is_right and is_abridged else real)
        return f"{block.string[block.start() : block.start('body')]}{body}```"

    updated = BLOCK.sub(run, page.read_text("utf-8"))
    if UPDATE:
        page.write_text(updated, "utf-8")
    elif wrong:
        pytest.fail("\n".join(wrong), pytrace=False)


@pytest.mark.parametrize(
    ("shown", "real", "expected"),
    [
        ("recall 0.912 in 1,000 bytes", "recall  0.92 in 990 bytes\n", True),
        ("recall 0.912", "recall 0.88", False),
        ("recall 0.912", "Recall 0.912", False),
        ("recall 0.912", "recall 0.912 at most", False),
        ("recall 0.912", "recall -0.912", False),
        ("25 dimensions", "26 dimensions", False),
        ("float32", "float16", False),
        ("1.2e-05", "1.3e-05", True),
        ("1.2e-05", "1.2e-04", False),
        ("x1.2 at rows 3 and 17", "x1.2 at rows 5 and 900", True),
        ("rows 3 and 17, +9.5% in distance (eps 0.20)", "rows 5 and 9, -10.6% in distance (eps 0.20)", True),
        ("rows 3 and 17, +9.5% in distance (eps 0.20)", "rows 3 and 17, +9.5% in distance (eps 0.25)", False),
        ("first 1\n...\nlast 3\n", "first 1\nsecond 2\nlast 3\n", True),
        ("first 1\n...\nlast 3\n", "first 1\nsecond 2\nlast 4\n", False),
        ("", "anything", False),
    ],
)
def test_what_counts_as_the_same_output(shown, real, expected):
    assert matches(shown, real) == expected


def test_only_the_named_line_may_vary():
    assert matches("Held out: 3\nStress: 1", "Held out: 7\nStress: 1", varies="Held out")
    assert not matches("Held out: 3\nStress: 1", "Held out: 3\nStress: 2", varies="Held out")


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    """As a repository browser reads them. Building the site checks them as MkDocs does."""
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall("^#+ (.*)", BLOCK.sub("", target.read_text("utf-8")), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], name


def test_generated_pages_are_up_to_date():
    pages = runpy.run_path(str(ROOT / "docs" / "tools" / "reference.py"))["pages"]()
    assert set(pages) == {page.resolve() for page in PAGES if page not in WRITTEN_PAGES}
    stale = [path.name for path, text in pages.items() if path.read_text("utf-8") != text]
    assert not stale, "Run `make reference`."


def test_objects_may_be_shared_as_the_page_on_threads_says(rng):
    rows = rng.standard_normal((300, 8)).astype(np.float32)
    ring = lowdist.Graph([(i, (i + 1) % 12) for i in range(12)])
    growing = [lowdist.Index(rows), lowdist.compress(rows, eps=0.2)]
    projection, placing = lowdist.Projection(8, 4, family="hadamard"), lowdist.embed(ring, dim=2).map
    grid, ladder = lowdist.BallGrid(rows, 1.0, slack=0.5, table="lazy"), lowdist.BallLadder(rows, slack=0.5)

    def work(_):
        for store in growing:
            store.add(rows[:1] + 10)  # Too far away to change an answer.
        return [
            *(store.search(rows[:20], k=3).indices.tolist() for store in growing),
            projection.transform(rows).tolist(),
            placing.transform({0: 0.5, 1: 0.5, 4: 3.5}).tolist(),
            grid.locate(rows[:20]).tolist(),
            ladder.nearest(rows[:20]).tolist(),
            lowdist.audit(ring, rows[:12]).distortion,
        ]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(12)))
    assert [len(store) for store in growing] == [312, 312]
    assert results == [work(0)] * 12
