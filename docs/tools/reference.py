"""Write the API pages from the docstrings, and the command line's page from its `--help` texts.

The pages are committed, so that they can be read in the repository too. Run `make reference` after changing a
docstring or a help text; a test fails until you do.
"""

import inspect
import re
import runpy
import textwrap
from collections import Counter
from pathlib import Path

import typer
from numpydoc.docscrape import NumpyDocString

from lowdist.cli.app import app

DOCS = Path(__file__).resolve().parents[1]
NOTICE = "<!-- Written by docs/tools/reference.py. Edit the source, and run `make reference`. -->"

# The test that holds docstrings to their standard also says which names and members are public.
DOCSTRINGS = runpy.run_path(str(DOCS.parent / "tests" / "promises" / "test_docstrings.py"))
PATHS = {path.rpartition(".")[2]: path for path in DOCSTRINGS["PUBLIC"]}

# Each page's file name, title and public names.
API_PAGES = {
    "advise": ("Advice", "advise Advice Option"),
    "compress": ("Compression", "compress Compressed"),
    "reduce": ("Reduction and projections", "reduce Embedding Unseen LinearMap Projection min_dim"),
    "audit": ("Audit and recall", "audit Audit AuditedRow AuditedPair AuditedGroup Certificate recall Estimate"),
    "evaluate": ("The recall of any index", "evaluate Evaluation"),
    "embed": ("Metric embeddings", "embed Fit HeldOut PlacingMap SetMap"),
    "geometry": ("Geometry", "check MetricReport furthest_pair sparsest_cut Cut"),
    "spaces": ("Spaces", "Points Distances Graph Tree Objects"),
    "search": ("Search", "Index Neighbors BallGrid BallLadder"),
    "compact-index": ("The compact index", "CompactIndex"),
    "sketch": ("Sketches", "Sketch"),
    "files": ("Files", "read write load export"),
    "errors": ("Errors", "LowdistError InputError TargetNotMet"),
    "sklearn": ("scikit-learn transformers", "RandomProjection CertifiedReduction NeighborsTransformer"),
    "langchain": ("The LangChain vector store", "LowdistVectorStore"),
}
PAGE_OF = {name: page for page, (_, names) in API_PAGES.items() for name in names.split()}

API_INTRODUCTION = """\
Use these names as `lowdist.NAME`, the transformers as `lowdist.sklearn.NAME`, and the vector store as
`lowdist.langchain.LowdistVectorStore`. Every other module is private.
`help(lowdist.compress)` shows the same text as these pages.

A *space* is any set of things with distances between them: `Points`, `Distances`, `Graph`, `Tree` or `Objects`.
Wherever a space is taken, a bare array means `Points(array)`. The [tutorial](../tutorial.md#three-measures) defines
eps, distortion and recall."""

CLI_INTRODUCTION = """\
This page holds what `lowdist --help` and `lowdist COMMAND --help` print. [Messages and exit codes](messages.md) says
what goes to stdout and stderr, and [file formats](formats.md) says what the commands read and write."""

# An option that at least this many commands share is described once.
SHARED_BY = 8


def prose(lines):
    """Markdown for lines of a docstring. MkDocs needs a blank line before a list or a table."""
    text = "\n".join(lines).strip("\n")
    return re.sub(r"^([^-|\s].*\n)(?=- |\|)", r"\1\n", text, flags=re.M)


def escaped(text):
    """Plain text as Markdown, leaving code in backticks as it is."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"([*\\])", r"\\\1", part).replace("<", "&lt;") for part in parts[::2]]
    return "".join(parts)


def link(name, label, folder=""):
    return f"[{label}]({folder}{PAGE_OF[name]}.md#{name.lower()})"


def linked_type(text):
    return re.sub(r"\b[A-Z]\w+", lambda name: link(name[0], name[0]) if name[0] in PAGE_OF else name[0], escaped(text))


def entry(name, type_, description):
    head = f"`{name}` ({linked_type(type_)})" if name and type_ else f"`{name}`" if name else linked_type(type_)
    return f"- {head}:\n{textwrap.indent(prose(description), '    ')}" if description else f"- {head}"


def examples(lines):
    paragraphs = re.split(r"\n{2,}", "\n".join(lines).strip("\n"))
    text = "\n\n".join(f"```pycon\n{part}\n```" if part.startswith(">>>") else part for part in paragraphs)
    return text.replace("```\n\n```pycon\n", "")


def signature(name, value):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}".replace("'", '"')  # Ruff formats these pages too.
    return f"```py\n{textwrap.fill(call, 88, subsequent_indent='    ', break_on_hyphens=False)}\n```"


def sections(value, properties=()):
    doc = NumpyDocString(inspect.getdoc(value) or "")
    doc["Attributes"] = [*doc["Attributes"], *properties]
    yield prose(doc["Summary"])
    yield prose(doc["Extended Summary"])
    for title in ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns"):
        if doc[title]:
            yield f"**{title}**"
            entries = [entry(*item) for item in doc[title]]
            yield ("\n\n" if any("\n\n" in text for text in entries) else "\n").join(entries)
    for title in ("Warnings", "Notes", "References"):
        if doc[title]:
            yield f"**{title}**\n\n{prose(doc[title])}"
    if doc["See Also"]:
        yield "**See also**"
        yield "\n".join(see_also(names, description) for names, description in doc["See Also"])
    if doc["Examples"]:
        yield f"**Examples**\n\n{examples(doc['Examples'])}"


def see_also(names, description):
    short = (name.removeprefix("lowdist.") for name, _ in names)
    links = ", ".join(link(name, f"`{name}`") if name in PAGE_OF else f"`{name}`" for name in short)
    return f"- {links}: {' '.join(description)}".rstrip(": ")


def describe(name):
    """The blocks of Markdown for one public function or class."""
    path = PATHS[name]
    value = DOCSTRINGS["resolve"](path)
    yield f"## {name}"
    if path in DOCSTRINGS["RESULT_TYPES"] + DOCSTRINGS["MAPS"]:
        yield "*Results hold objects of this class. It cannot be imported from `lowdist`.*"
    elif not (inspect.isclass(value) and DOCSTRINGS["is_result"](value)):
        yield signature(path, value)
    members = DOCSTRINGS["members"](value) if inspect.isclass(value) else {}
    listed = {item.name for item in NumpyDocString(inspect.getdoc(value) or "")["Attributes"]}
    properties = [
        (member, "", inspect.getdoc(held).splitlines())
        for member, held in members.items()
        if hasattr(held, "fget") and held.__doc__ and member not in listed
    ]
    yield from sections(value, properties)
    for member, held in members.items():
        if DOCSTRINGS["is_method"](held):
            yield f"### {name}.{member}"
            yield signature(member, getattr(value, member))
            yield from sections(getattr(value, member))


def api_overview():
    yield API_INTRODUCTION
    for page, (title, names) in API_PAGES.items():
        rows = ["| Name | What it is |", "|---|---|"]
        for name in names.split():
            summary = NumpyDocString(inspect.getdoc(DOCSTRINGS["resolve"](PATHS[name])) or "")["Summary"]
            rows.append(f"| {link(name, f'`{name}`', 'api/')} | {cell(' '.join(summary))} |")
        yield f"## [{title}](api/{page}.md)"
        yield "\n".join(rows)


def cell(text):
    return " ".join(text.split()).replace("|", "&#124;")


def commands(command, name="lowdist"):
    yield name, command
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{name} {word}")


def parameter_row(parameter):
    """Built from the parameter itself, as the layout of `--help` changes with the version of Typer."""
    if parameter.param_type_name == "argument":
        names = parameter.metavar or parameter.name.upper()
        names += "..." if parameter.nargs == -1 and not names.endswith(("...", "]")) else ""
        names = names if parameter.required or names.startswith("[") else f"[{names}]"
    else:
        names = " / ".join(filter(None, [", ".join(sorted(parameter.opts, key=len)), *parameter.secondary_opts]))
        names += "" if parameter.is_flag else f" {parameter.metavar or 'VALUE'}"
    meaning, _, stated_default = (parameter.help or "").partition("[default: ")
    if parameter.required:
        default = "required"
    elif stated_default:
        default = escaped(stated_default.removesuffix("]"))
    elif isinstance(parameter.show_default, str):
        default = escaped(parameter.show_default)
    else:
        default = "" if parameter.default is None or parameter.default is False else str(parameter.default)
    return f"| `{names.replace('|', ' or ')}` | {cell(escaped(meaning))} | {cell(default)} |"


def parameter_table(rows):
    return "\n".join(["| Argument or option | Meaning | Default |", "|---|---|---|", *rows]) if rows else ""


def help_text(command):
    for paragraph in re.split(r"\n{2,}", inspect.cleandoc(command.help)):
        if paragraph.startswith("\b"):  # Click's mark for a paragraph that must not be wrapped.
            title, *lines = paragraph.splitlines()[1:]
            body, language = textwrap.dedent("\n".join(lines)), "sh" if title.startswith("Example") else "text"
            yield f"{title}\n\n```{language}\n{body}\n```"
        else:
            yield escaped(paragraph)


def command_line():
    found = dict(commands(typer.main.get_command(app)))
    rows = {name: [parameter_row(p) for p in command.params if not p.hidden] for name, command in found.items()}
    shared = [row for row, count in Counter(row for own in rows.values() for row in own).items() if count >= SHARED_BY]
    yield CLI_INTRODUCTION
    for name, command in found.items():
        arguments = [row.split("`")[1] for row in rows[name] if not row.startswith("| `-")]
        yield f"## {name}"
        usage = " ".join([name, "[OPTIONS]", *(["COMMAND"] if hasattr(command, "commands") else arguments)])
        yield f"```sh\n{usage}\n```"
        yield from help_text(command)
        yield parameter_table([row for row in rows[name] if row not in shared])
        if flags := [re.search(r"--[\w-]+", row)[0] for row in rows[name] if row in shared]:
            yield f"It also takes these [shared options](#shared-options): {', '.join(f'`{f}`' for f in flags)}."
    yield "## Shared options"
    yield parameter_table(shared)


def page(title, blocks):
    return "\n\n".join([f"# {title}", NOTICE, *filter(None, blocks)]) + "\n"


def pages():
    """The text of every generated page, by its path."""
    assert set(PAGE_OF) == set(PATHS), f"List these in API_PAGES, or remove them: {set(PAGE_OF) ^ set(PATHS)}"
    folder = DOCS / "reference"
    texts = {folder / "api.md": page("Python API", api_overview())}
    for name, (title, names) in API_PAGES.items():
        texts[folder / "api" / f"{name}.md"] = page(title, (block for own in names.split() for block in describe(own)))
    return texts | {folder / "cli.md": page("Command line", command_line())}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
