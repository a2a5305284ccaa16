"""Converting `CompressedData` to and from the saved-file container."""

from dataclasses import asdict

from lowdist.certificates.certificate import Certificate
from lowdist.codecs import CODECS
from lowdist.compression.problem import CompressedData, check_request
from lowdist.compression.queries import QueryRecord
from lowdist.compression.row_error import RowErrors
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.files.container import Json, Saved, decode_labels, encode_labels
from lowdist.runtime.options import check_int, check_non_negative
from lowdist.search.labels import LabelTable

KIND = "compressed"
_VERSIONS = 1, 2  # Saved as "codec". A file's codec is recognised by the names of its arrays.


def to_saved(data: CompressedData) -> Saved:
    codec = data.codec
    certificate = data.certificate and data.certificate.to_dict()
    parameters = {
        "codec": codec.version,
        "shape": [len(codec), codec.width],
        "request": asdict(data.request),
        "certificate": certificate,
        "certified_rows": data.certified_rows,
        "recall": data.recall and list(data.recall),
        "input_row_bytes": data.input_row_bytes,
        "checksum": data.checksum,
        "normalize": data.normalize,
        "notes": data.notes,
    }
    # These are left out where they do not apply, so that other files keep the bytes that earlier releases wrote.
    optional = {"queries": data.query_record, "row_errors": data.row_errors}
    parameters |= {name: record._asdict() for name, record in optional.items() if record is not None}
    arrays = codec.to_arrays()
    if not data.table.is_default:
        arrays |= {"labels": data.table.to_json()}
    if data.names is not None:
        arrays |= {"names": encode_labels(data.names)}
    return Saved(KIND, {**parameters, "members": list(arrays)}, arrays)


def from_saved(saved: Saved) -> CompressedData:
    settings, arrays = saved.parameters, saved.arrays
    if settings["codec"] not in _VERSIONS:
        raise InputError(f"it has codec {settings['codec']!r}, which this lowdist does not know. Upgrade lowdist.")
    if sorted(settings["members"]) != sorted(arrays):
        raise ValueError("an array is missing")
    codec_type = next((own for own in CODECS if set(own.ARRAY_NAMES) == arrays.keys() - {"labels", "names"}), None)
    if codec_type is None:
        raise InputError("it has a codec that this lowdist does not know. Upgrade lowdist.")
    count, width = (check_int("its shape", size) for size in settings["shape"])
    codec = codec_type.from_arrays(arrays, count, width)
    names = decode_labels(arrays["names"], width) if "names" in arrays else None
    request = check_request(**settings["request"])
    return CompressedData(
        codec=codec,
        request=request,
        certificate=settings["certificate"] and _restore_certificate(settings["certificate"]),
        certified_rows=check_int("certified_rows", settings["certified_rows"], most=count),
        recall=settings["recall"] and Estimate(*map(float, settings["recall"])),
        input_row_bytes=float(settings["input_row_bytes"]),
        checksum=int(settings["checksum"]),
        label_table=LabelTable.of_json(arrays["labels"], count) if "labels" in arrays else None,
        names=tuple(names) if names else None,
        normalize=bool(settings["normalize"]),
        notes=tuple(map(str, settings["notes"])),
        query_record=_restore_query_record(settings["queries"]) if "queries" in settings else None,
        row_errors=None if request.has_ratios else _restore_row_errors(settings["row_errors"], count),
    )


def _restore_query_record(fields: dict[str, Json]) -> QueryRecord:
    return QueryRecord(
        check_int("its test queries", fields["test"]),
        check_int("its tuning queries", fields["tuning"], least=0),
        float(fields["copy_share"]),
    )


def _restore_row_errors(fields: dict[str, Json], count: int) -> RowErrors:
    return RowErrors(
        check_non_negative("its largest row error", fields["largest"]),
        check_int("its worst row", fields["position"], least=0, most=count - 1),
        check_non_negative("its longest row", fields["longest"]),
    )


def _restore_certificate(fields: dict[str, Json]) -> Certificate:
    def restored(value: Json) -> Json:
        return tuple(value) if isinstance(value, list) else float(value) if value == "Infinity" else value

    return Certificate(**{name: restored(value) for name, value in fields.items() if name != "claim"})
