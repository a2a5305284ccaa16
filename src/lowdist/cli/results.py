"""The fields of results for `--json`, and the output files of `lowdist reduce` and `lowdist embed`."""

from collections.abc import Callable
from dataclasses import asdict, replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from lowdist.cli.coords_file import CoordsFile
from lowdist.cli.printing import print_stderr
from lowdist.cli.running import BOUND_FAILS, INTERRUPTED, JsonFields, Run, command_line
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination

if TYPE_CHECKING:
    from lowdist import Certificate, Embedding, Estimate
    from lowdist.formats.options import SourceTable
    from lowdist.inputs.types import Labels


def certificate_fields(certificate: "Certificate | None", labels: "Labels") -> JsonFields:
    if certificate is None:
        return {"certificate": None}
    pairs = {"most_expanded": certificate.most_expanded, "most_contracted": certificate.most_contracted}
    named = {f"{name}_labels": pair and [labels[at] for at in pair] for name, pair in pairs.items()}
    return {"certificate": certificate.to_dict(), **named}


def near_miss_lines(measured: "Estimate | None", gate: float | None) -> list[str]:
    """Explain a gate on recall that fails only by its interval."""
    if measured is None or gate is None or not measured.low < gate <= measured.value:
        return []
    return ["The recall that was measured reaches it, but its interval does not. More queries narrow that."]


def size_and_recall_fields(
    row_bytes: float | None, input_row_bytes: float | None, recall: "Estimate | None"
) -> JsonFields:
    """Return the bytes a row and the recall. The worst pair is in `certificate_fields`."""
    return {"row_bytes": row_bytes, "input_row_bytes": input_row_bytes, "recall": recall and recall._asdict()}


def fit_fields(embedding: "Embedding") -> JsonFields:
    fit = embedding.fit
    return {"stress": embedding.stress, "rank_correlation": embedding.rank_correlation, "fit": fit and asdict(fit)}


def held_out_fields(embedding: "Embedding") -> JsonFields | None:
    """JSON has no infinity, so it is written as "Infinity", as in a certificate."""
    if (found := embedding.held_out) is None:
        return None
    return {name: "Infinity" if value == inf else value for name, value in asdict(found).items()}


def embedding_fields(embedding: "Embedding") -> JsonFields:
    from lowdist.certificates.embedding import row_bytes_of
    from lowdist.embeddings.maps import SetMap

    sizes = row_bytes_of(embedding)
    return {
        "rows": embedding.coords.shape[0],
        "in_dim": getattr(embedding.map, "in_dim", None),
        "dim": embedding.dim,
        "norm": embedding.norm,
        "method": embedding.method,
        **certificate_fields(embedding.certificate, embedding.labels),
        "unseen": embedding.unseen and asdict(embedding.unseen),
        "held_out": held_out_fields(embedding),
        "anchors": embedding.map.anchor_labels if isinstance(embedding.map, SetMap) else None,
        "lower_bound": embedding.lower_bound,
        **({} if sizes else fit_fields(embedding)),
        "notes": embedding.notes,
        **(
            {**size_and_recall_fields(*sizes, embedding.recall), "k": embedding.k, "queries": embedding.queries}
            if sizes
            else {}
        ),
    }


class OutputFiles(NamedTuple):
    """The files that a command was asked to write: coordinates, saved map, HTML report and exported map."""

    output: CoordsFile | None
    saved: Path | None
    report: Path | None
    exported: Path | None

    @classmethod
    def from_options(
        cls,
        source: Path,
        output: Path | None,
        saved: Path | None,
        report: Path | None,
        *,
        vector_column: str | None = None,
        keep: str | None = None,
        exported: Path | None = None,
    ) -> "OutputFiles":
        """Check the file names before the work starts, so that a wrong name wastes no time."""
        from lowdist.formats.output.maps import check_export

        if output and output.suffix == ".lowdist" and not saved:
            output, saved = None, output
        check_no_overlap([source], [output, saved, report, exported])
        if not output and (vector_column, keep) != (None, None):
            raise InputError("--vector-column and --keep describe the coordinates' file. Name one with -o.")
        coords = CoordsFile.from_options(output, vector_column, keep) if output else None
        if exported:
            check_export(exported)
        for path in filter(None, (saved, report)):
            check_destination(path)
        return cls(coords, saved, report, exported)

    def with_columns(self, table: "SourceTable | None", labels: "Labels | None", count: int) -> "OutputFiles":
        """Choose the output's columns. Call this after the input is read, and before the work starts."""
        return self._replace(output=self.output and self.output.with_columns(table, labels, count))

    def _write_report(self, result: "Embedding") -> None:
        from lowdist.certificates.embedding import with_call

        if self.report and result.certificate:
            with_call(result, command_line()).report(self.report)

    def compute_and_write(self, run: Run, find: Callable[[], "Embedding"], labels: "Labels | None" = None) -> NoReturn:
        """Call `find`, write the files, print the result and exit. After Ctrl-C, write the best result so far."""
        from lowdist.formats.output.coords import write_coords
        from lowdist.formats.output.maps import export

        code = 0
        try:
            result = find()
        except TargetNotMet as failure:
            self._write_report(failure.best)
            print_stderr(f"{failure} No coordinates were written.")
            run.finish(
                f"The closest result:\n{failure.best}", {**embedding_fields(failure.best), "passed": False}, BOUND_FAILS
            )
        except Interrupted as stop:
            if stop.best is None:
                raise
            print_stderr("Interrupted: keeping the best result so far.")
            result, code = stop.best, INTERRUPTED
        result = replace(result, labels=labels or result.labels)
        output = self.output
        if output:
            output = (
                output if output.layout else output.with_columns(output.table, result.labels, result.coords.shape[0])
            )
            write_coords(output.path, result.coords, result.labels, output.layout)
        self._write_report(result)
        if self.saved:
            result.map.save(self.saved)
        if self.exported:
            export(result.map, self.exported)
        written = ", ".join(str(path) for path in (output and output.path, *self[1:]) if path)
        ending = f"Wrote {written}." if written else "Nothing was written: give -o for the coordinates."
        fields: dict[str, object] = {
            "passed": True,
            "interrupted": code == INTERRUPTED,
            "output": None,
            "map": self.saved,
        }
        if output:
            ending += output.describe(result.dim, result.coords.dtype.name)
            fields |= output.fields()
        run.finish(f"{result}\n{ending}", {**embedding_fields(result), **fields}, code)
