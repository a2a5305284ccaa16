"""Recognizing formats that lowdist does not read, so that the error can say what the file is and what to do."""

import re
import tarfile
import zipfile
from pathlib import Path
from typing import NamedTuple

from lowdist.inputs.tables.head import format_list
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

_EXPORT = "Export the data as .npy, Parquet or CSV."
_AS_EDGES = "Export it as GraphML or a list of edges."
_AS_LINES = "To compare its lines as text, give --kind strings."
_AS_TABLE = "If it is a plain table after all, give --format table."
_DOWNLOAD = "A download may have fetched the page about the file: look for its raw form."


class _Unsupported(NamedTuple):
    what: str
    advice: str
    start: str = ""  # A pattern for the beginning of the text, in which a line ends at \n.
    suffixes: str = ""


# What a failed download or checkout leaves in place of the data. These take precedence over the file's suffix.
_PLACEHOLDERS = [
    _Unsupported("a Git LFS pointer, not the data", "Fetch that with `git lfs pull`.", r"version https://git-lfs\."),
    _Unsupported(
        "a git-annex pointer, not the data", "Fetch that with `git annex get`.", r"(\.\./)*/?(\.git/)?annex/objects/"
    ),
    _Unsupported(
        "an HTML page", _DOWNLOAD, r"(?is)(<\?xml[^>]*>\s*|<!--.*?-->\s*)*+<(!doctype html|html|head|body|table|div)\b"
    ),
    _Unsupported("a server's error message", _DOWNLOAD, r"(40[134]|50[0-4]):? [A-Z][a-z]+( [A-Z][a-z]+)*\Z"),
]
_TEXT_FORMATS = [
    _Unsupported(
        "XML",
        f"Of XML, lowdist reads GraphML and GEXF. {_AS_LINES}",
        r"<[?!A-Za-z][^\n>]*(>|\n)(?s:.*)(</|/>)|<\?xml",
        ".xml .svg .kml .gpx .osm .rdf .owl .xgmml .gxl .phyloxml .nexml",
    ),
    _Unsupported(
        "JSON, or like it",
        f"If it is JSON, give --format json. {_AS_LINES}",
        r"""\{\s*["'}]|\[\s*[\[{"]|[\[{]\n""",
        ".geojson .topojson .ipynb",
    ),
    _Unsupported(
        "a Graphviz graph",
        _AS_EDGES,
        r"(?i)(?>(//|#).*\n|/\*(?s:.*?)\*/\s*)*+(strict +)?(di)?graph\b[^\n{\[]*\n?\{",
        ".dot .gv",
    ),
    _Unsupported("a GDF graph", _AS_EDGES, r"(?i)nodedef>", ".gdf"),
    _Unsupported("a UCINET graph", _AS_EDGES, r"(?i)dl[\s,]+n\s*=?\s*\d", ".dl .vna"),
    _Unsupported(
        "a graph in a format that lowdist does not read",
        _AS_EDGES,
        r"LEDA\.GRAPH|\(tlp |>>(graph|sparse)6<<|33D32945|# ?Lemon",
        ".tlp .lgl .g6 .s6 .leda .lgf .stp .sif .tgf .adjlist .ttl .nt .n3",
    ),
    _Unsupported("a series archive", "Export it as CSV.", r"(?i)([%#].*\n)*@problemname\s"),
    _Unsupported("quality scores of reads", "lowdist reads the sequences, from FASTA.", r">.*\n\d", ".qual"),
    _Unsupported(
        "BLAST's table of hits",
        "Its identities and scores are not distances. For pairs with a distance, give --columns.",
        r"(#.*\n)*[^\t\n]+\t[^\t\n]*[A-Za-z][^\t\n]*\t[0-9]+\.[0-9]+(\t[0-9]+){7}\t[-0-9.e]+\t *[0-9.]+(\n|$)",
    ),
    _Unsupported(
        "a mesh or a point cloud",
        "Export its vertices as CSV or .npy.",
        r"ply\nformat|[CN]?OFF\s|# vtk DataFile|# \.PCD|solid .*\nfacet|\$MeshFormat",
        ".obj .ply .off .stl .vtk .pcd .msh",
    ),
    _Unsupported(
        "a molecule",
        "Export its atoms' coordinates as CSV.",
        r"(HEADER|CRYST1|ATOM|HETATM|REMARK|COMPND)  |data_\S+\n(#|_|loop_)|@<TRIPOS>",
        ".pdb .cif .mol .mol2 .sdf .gro",
    ),
    _Unsupported("FASTQ reads", "Convert them to FASTA.", r"@.*\n[A-Za-z.]+\n\+", ".fastq .fq"),
    _Unsupported(
        "genome annotations or variants",
        "Compute a table of distances or of counts from them.",
        r"##(fileformat=VCF|gff-version)|@(HD|SQ)\t|LOCUS  |ID   .*\nXX\n|(track|browser) \w+[= ]",
        ".vcf .sam .gff .gff3 .gtf .bed .bedgraph .wig .gb .gbk .gfa",
    ),
    _Unsupported(
        "a MEGA file", "Export its distances as CSV, or its sequences as FASTA.", r"(?i)#mega\b", ".meg .mega"
    ),
    _Unsupported(
        "PHYLIP sequences",
        "Convert them to FASTA.",
        r"\d+[ \t]+\d+( +[A-Za-z]+)*\n+\S[^\n]{0,99}?([A-Z?-]{10}|[acgtun?-]{10})[A-Za-z?.* -]*(\n|\Z)",
    ),
    _Unsupported("an alignment", "Convert it to FASTA.", r"CLUSTAL |MUSCLE \(|# STOCKHOLM", ".aln .sto .stk .msf"),
    _Unsupported(
        "a program",
        _AS_LINES,
        r"#!/|#include *[<\"]|(from \S+ )?import \w.*\n(?s:.*)\bdef |<\?php",
        ".py .r .m .c .h .cpp .cc .java .js .ts .go .rs .sh .pl .jl .rb .sql .css",
    ),
    _Unsupported(
        "a document or settings",
        _AS_LINES,
        r"%YAML|---\n\w+:|\\document(class|style)|\{\\rtf|\[[\w .-]+\]\n[\w .-]+=",
        ".md .rst .tex .rtf .html .htm .yaml .yml .toml .ini .cfg .bib",
    ),
]
_BINARY_FORMATS = {
    b"%PDF-": _Unsupported("a PDF document", _EXPORT),
    b"SQLite format 3": _Unsupported("an SQLite database", _EXPORT),
    b"MATLAB ": _Unsupported("a MATLAB file", "Save the matrix with writematrix, or open it with scipy.io.loadmat."),
    b"\xd0\xcf\x11\xe0": _Unsupported("an old or encrypted Excel file", "Save it as .xlsx or CSV."),
    b"Obj\x01": _Unsupported("an Avro file", _EXPORT),
    b"GGUF": _Unsupported("a GGUF model", _EXPORT),
    b"CDF\x01": _Unsupported("a NetCDF file", _EXPORT),
    b"SIMPLE  =": _Unsupported("a FITS file", _EXPORT),
    b"BAM\x01": _Unsupported("a BAM file", _EXPORT),
    b"IxF": _Unsupported("a faiss index", "Get its rows with reconstruct_n, and save them as .npy."),
    **dict.fromkeys(
        [b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"], _Unsupported("R data", "Write it with write.csv or arrow::write_parquet.")
    ),
    **dict.fromkeys(
        [b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"II*\0", b"MM\0*"],
        _Unsupported("an image", "Save its pixels or its embedding as .npy."),
    ),
    **dict.fromkeys([b"7z\xbc\xaf", b"Rar!\x1a"], _Unsupported("an archive", "Unpack it first.")),
    **dict.fromkeys(
        [bytes([0x80, version]) for version in range(2, 6)],
        _Unsupported("a Python pickle, which could run code", f"Load it yourself if you trust it. {_EXPORT}"),
    ),
}


def _refusal(path: Path, known: _Unsupported) -> InputError:
    return InputError(f"{path} looks like {known.what}. {known.advice}")


def refuse_placeholder(path: Path, text: str) -> None:
    """Raise if the text is a pointer file or an error page rather than the data."""
    for known in _PLACEHOLDERS:
        if re.match(known.start, text):
            raise _refusal(path, known)


def refuse_text(path: Path, suffix: str, text: str) -> None:
    """Raise if the text's start or the file's suffix is that of an unsupported text format."""
    for known in _TEXT_FORMATS:
        if re.match(known.start, text):
            raise _refusal(path, known)
    for known in _TEXT_FORMATS:
        if suffix in known.suffixes.split():
            raise InputError(f"{path} is named like {known.what}. {known.advice} {_AS_TABLE}")


def refuse_binary(path: Path, start: bytes) -> None:
    """Raise if the first bytes are those of an unsupported binary format or an archive."""
    for magic, known in _BINARY_FORMATS.items():
        if start.startswith(magic) and (len(magic) > 4 or not magic.isalnum() or b"\0" in start):
            raise _refusal(path, known)
    if start[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive{_describe_tar(path)}. Unpack it, and give one of its files.")
    if start.startswith(b"PK\x03\x04"):
        _refuse_zip(path)


def _describe_tar(path: Path) -> str:
    try:
        with tarfile.open(path) as archive:
            first = archive.next()
    except (tarfile.TarError, OSError, EOFError):
        return ""
    return f" that starts with {quoted(first.name)}" if first else ""


def _refuse_zip(path: Path) -> None:
    """Raise for a zip file, unless it is NumPy's, Excel's or lowdist's.

    A damaged one is left for its reader to report.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return
    if any(name.endswith("data.pkl") for name in names):
        raise InputError(
            f"{path} was saved by torch, as a pickle that could run code. Load it yourself and pass the tensor, or "
            "save it as .safetensors or .npy."
        )
    if "content.xml" in names:
        raise InputError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
    if "xl/workbook.xml" in names and path.suffix.lower() not in (".xlsx", ".xlsm"):
        raise InputError(f"{path} looks like an Excel workbook. Give --format xlsx.")
    if not any(name.endswith(".npy") or name in ("xl/workbook.xml", "header.json") for name in names):
        names.sort(key=lambda name: "/data/" not in name)
        held = format_list([quoted(name) for name in names]) or "no file"
        raise InputError(f"{path} is a zip archive that holds {held}. Unpack it, and give one of its files.")
