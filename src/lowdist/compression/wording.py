"""An archive in plain words."""

from lowdist.compression.problem import Archive


def described(archive: Archive) -> str:
    return f"{archive.row_bytes} {archive.shared.nbytes} {archive.recall}\n{archive.certificate}\n{archive.notes}"


def summary(archive: Archive) -> list[tuple[str, str]]:
    return []
