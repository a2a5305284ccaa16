"""Which block of a NEXUS file is read: a tree, else distances, else characters, unless the options say."""

from pathlib import Path

from lowdist.formats.common.text import TextFile
from lowdist.formats.nexus.blocks import read_blocks
from lowdist.formats.nexus.characters import is_continuous, read_characters
from lowdist.formats.nexus.distances import read_distances
from lowdist.formats.nexus.trees import read_tree
from lowdist.formats.options import Content, ReadOptions
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted

_NOUNS = {"tree": "tree", "distances": "table of distances", "strings": "alignment", "points": "table of measurements"}


def read_nexus(path: Path, options: ReadOptions) -> Content:
    text = TextFile(path, options.encoding)
    blocks = read_blocks(text)
    matrices = [block for block in blocks if block.named("matrix")]
    characters = [block for block in matrices if block.name in ("data", "characters")]
    found = {
        "tree": [block for block in blocks if block.name == "trees" for _ in block.named("tree", "utree")],
        "distances": [block for block in matrices if block.name == "distances"],
        "strings": [block for block in characters if not is_continuous(block)],
        "points": [block for block in characters if is_continuous(block)],
    }
    held = [kind for kind in found if found[kind]]
    if not held:
        names = listed([quoted(block.name[:40]) for block in blocks]) or "none"
        raise InputError(f"{path} is a NEXUS file without a tree, distances or characters. Its blocks: {names}.")
    wanted = options.kind or ("strings" if options.distance else None)
    kind = wanted if wanted in held else held[0]
    if wanted is None and held[1:]:
        others = " or ".join(f"--kind {other}" for other in held[1:])
        note(f"{path}: read its {_NOUNS[kind]}. Give {others} for what else it holds.")
    if len(found[kind]) > 1:
        note(f"{path} holds more than one {_NOUNS[kind]}; the first of {len(found[kind]):,} was read.")
    read = {"tree": read_tree, "distances": read_distances}.get(kind, read_characters)
    return read(text, found[kind][0], options)
