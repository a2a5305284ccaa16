"""Named sequences of DNA or protein as strings, and what is done about their case and their gaps."""

from pathlib import Path

from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note, quoted
from lowdist.spaces.objects import Objects

_WITHOUT_GAPS = str.maketrans("", "", "-.")


def sequence_objects(
    path: Path,
    names: list[str],
    sequences: list[str],
    distance: str | None,
    *,
    is_aligned: bool,
    keep_case: bool = False,
) -> Objects:
    """An alignment is compared column by column; other sequences by edits, for which gaps mean nothing."""
    if distance == "jaccard":
        raise InputError(
            f"{path} holds sequences, of which jaccard sees only the alphabet. Use levenshtein or hamming."
        )
    distance = distance or ("hamming" if is_aligned else "levenshtein")
    done = []
    if not keep_case and (upper := [sequence.upper() for sequence in sequences]) != sequences:
        sequences = upper
        done.append("Case is ignored.")
    if has_gaps(sequences) and distance == "hamming":
        sequences = [sequence.replace(".", "-") for sequence in sequences]
        done.append("A gap counts as a letter; --distance levenshtein removes gaps.")
    elif has_gaps(sequences):
        sequences = [sequence.translate(_WITHOUT_GAPS) for sequence in sequences]
        done.append("Gaps were removed.")
    for name, sequence in zip(names, sequences, strict=True):
        if distance == "hamming" and len(sequence) != len(sequences[0]):
            raise InputError(
                f"{path}: hamming needs one length, but {quoted(names[0])} has {len(sequences[0]):,} letters and "
                f"{quoted(name)} has {len(sequence):,}. Align them, or give --distance levenshtein."
            )
    done.append("Codes for the unknown, as N and ?, count as letters.")
    note(f"{path} was read as {counted(len(names), 'sequence')}, with the {distance} distance. {' '.join(done)}")
    return Objects(sequences, distance, labels=names)


def has_gaps(sequences: list[str]) -> bool:
    return any("-" in sequence or "." in sequence for sequence in sequences)
