"""Files of several named arrays: which one holds the rows, and which their labels."""

from collections.abc import Mapping
from pathlib import Path

from lowdist.formats.options import Vectors
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted

LABEL_ARRAYS = ("labels", "ids", "names")


def with_stored_labels(vectors: Vectors, labels: Array | None, name: str = "labels") -> Vectors:
    """Use an array of labels, if it has one entry for each row."""
    if vectors.labels is not None or labels is None or labels.shape != vectors.rows.shape[:1]:
        return vectors
    return vectors.from_part(labels=f"the array {quoted(name)}")._replace(
        labels=[x.decode(errors="backslashreplace") if isinstance(x, bytes) else str(x) for x in labels.tolist()]
    )


def chosen_array(path: Path, shapes: Mapping[str, tuple[int, ...]], key: str | None) -> str:
    """Which of a file's named arrays holds the rows."""
    tables = [name for name, shape in shapes.items() if len(shape) == 2 or len(shapes) == 1]
    if key in shapes:
        return str(key)
    if key is None and len(tables) == 1:
        if set(shapes) - {tables[0], "labels"}:
            note(f"{path}: read the array {quoted(tables[0])}, the only one with rows and columns.")
        return tables[0]
    if not shapes:
        raise InputError(f"{path} holds no arrays.")
    vectors = {shape[-1:] if shape[:-1] in ((), (1,)) else None for shape in shapes.values()}
    if key is None and len(vectors) == 1 and vectors != {None} and vectors != {()}:
        raise InputError(
            f"{path} holds {len(shapes):,} arrays that are each one vector of the same length, such as "
            f"{quoted(next(iter(shapes)))}. If `arrays` maps their names to them and each is a row, save them as one: "
            'np.savez("rows.npz", rows=np.vstack(list(arrays.values())), labels=list(arrays)). If each is a column, '
            "use np.column_stack, without labels."
        )
    problem = f"no array {quoted(key)}" if key else f"{len(tables) or 'no'} arrays with rows and columns"
    contents = listed([f"{quoted(name)} {shape}" for name, shape in shapes.items()], 12)
    advice = "Choose one with --key." if tables else "Save the points as one array, with a row for each."
    raise InputError(f"{path} has {problem}. It holds {contents}. {advice}")
