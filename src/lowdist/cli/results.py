"""Results: their fields for `--json`, and writing an embedding's files."""

from collections.abc import Callable
from dataclasses import asdict, replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from lowdist.cli.coords_file import CoordsFile
from lowdist.cli.printing import remark
from lowdist.cli.running import BOUND_FAILS, INTERRUPTED, Facts, Run, command_line, keep_apart
from lowdist.runtime.errors import InputError, Interrupted, TargetNotMet
from lowdist.runtime.files.replacing import check_destination

if TYPE_CHECKING:
    from lowdist import Certificate, Embedding, Estimate
    from lowdist.formats.options import SourceTable
    from lowdist.inputs.types import Labels


def certificate_facts(certificate: "Certificate | None", labels: "Labels") -> Facts:
    if certificate is None:
        return {"certificate": None}
    pairs = {"most_expanded": certificate.most_expanded, "most_contracted": certificate.most_contracted}
    named = {f"{name}_labels": pair and [labels[at] for at in pair] for name, pair in pairs.items()}
    return {"certificate": certificate.to_dict(), **named}


def figure_facts(row_bytes: float | None, input_row_bytes: float | None, recall: "Estimate | None") -> Facts:
    """The third figure, the worst pair, is among `certificate_facts`."""
    return {"row_bytes": row_bytes, "input_row_bytes": input_row_bytes, "recall": recall and recall._asdict()}


def fit_facts(embedding: "Embedding") -> Facts:
    fit = embedding.fit
    return {"stress": embedding.stress, "rank_correlation": embedding.rank_correlation, "fit": fit and asdict(fit)}


def held_out_facts(embedding: "Embedding") -> Facts | None:
    """Infinity is spelt as in a certificate."""
    if (found := embedding.held_out) is None:
        return None
    return {name: "Infinity" if value == inf else value for name, value in asdict(found).items()}


def embedding_facts(embedding: "Embedding") -> Facts:
    from lowdist.certificates.embedding import row_bytes_of
    from lowdist.embeddings.maps import SetMap

    sizes = row_bytes_of(embedding)
    return {
        "rows": embedding.coords.shape[0],
        "in_dim": getattr(embedding.map, "in_dim", None),
        "dim": embedding.dim,
        "norm": embedding.norm,
        "method": embedding.method,
        **certificate_facts(embedding.certificate, embedding.labels),
        "unseen": embedding.unseen and asdict(embedding.unseen),
        "held_out": held_out_facts(embedding),
        "anchors": embedding.map.anchor_labels if isinstance(embedding.map, SetMap) else None,
        "lower_bound": embedding.lower_bound,
        **({} if sizes else fit_facts(embedding)),
        "notes": embedding.notes,
        **({**figure_facts(*sizes, embedding.recall), "k": embedding.k} if sizes else {}),
    }


class Destinations(NamedTuple):
    output: CoordsFile | None
    saved: Path | None
    report: Path | None
    exported: Path | None

    @classmethod
    def checked(
        cls,
        source: Path,
        output: Path | None,
        saved: Path | None,
        report: Path | None,
        *,
        vector_column: str | None = None,
        keep: str | None = None,
        exported: Path | None = None,
    ) -> "Destinations":
        """Before the work, which a wrong name would waste."""
        from lowdist.formats.output.maps import check_export

        if output and output.suffix == ".lowdist" and not saved:
            output, saved = None, output
        keep_apart([source], [output, saved, report, exported])
        if not output and (vector_column, keep) != (None, None):
            raise InputError("--vector-column and --keep describe the coordinates' file. Name one with -o.")
        coords = CoordsFile.checked(output, vector_column, keep) if output else None
        if exported:
            check_export(exported)
        for path in filter(None, (saved, report)):
            check_destination(path)
        return cls(coords, saved, report, exported)

    def beside(self, table: "SourceTable | None", labels: "Labels | None", count: int) -> "Destinations":
        """Settle the output's columns once the input is read, and still before the work."""
        return self._replace(output=self.output and self.output.beside(table, labels, count))

    def _draw(self, result: "Embedding") -> None:
        from lowdist.certificates.embedding import with_call

        if self.report and result.certificate:
            with_call(result, command_line()).report(self.report)

    def deliver(self, run: Run, find: Callable[[], "Embedding"], labels: "Labels | None" = None) -> NoReturn:
        from lowdist.formats.output.coords import write_coords
        from lowdist.formats.output.maps import export

        code = 0
        try:
            result = find()
        except TargetNotMet as miss:
            self._draw(miss.best)
            remark(f"{miss} No coordinates were written.")
            run.finish(
                f"The closest result:\n{miss.best}", {**embedding_facts(miss.best), "passed": False}, BOUND_FAILS
            )
        except Interrupted as stop:
            if stop.best is None:
                raise
            remark("Interrupted: keeping the best result so far.")
            result, code = stop.best, INTERRUPTED
        result = replace(result, labels=labels or result.labels)
        output = self.output
        if output:
            output = output if output.layout else output.beside(output.table, result.labels, result.coords.shape[0])
            write_coords(output.path, result.coords, result.labels, output.layout)
        self._draw(result)
        if self.saved:
            result.map.save(self.saved)
        if self.exported:
            export(result.map, self.exported)
        written = ", ".join(str(path) for path in (output and output.path, *self[1:]) if path)
        ending = f"Wrote {written}." if written else "Nothing was written: give -o for the coordinates."
        facts: dict[str, object] = {
            "passed": True,
            "interrupted": code == INTERRUPTED,
            "output": None,
            "map": self.saved,
        }
        if output:
            ending += output.advice(result.dim, result.coords.dtype.name)
            facts |= output.facts()
        run.finish(f"{result}\n{ending}", {**embedding_facts(result), **facts}, code)
