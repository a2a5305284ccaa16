"""HDF5. A dataset that is stored without chunks is memory-mapped."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lowdist.formats.common.columns import selected
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.vectors.named_arrays import chosen_array, with_stored_labels
from lowdist.inputs.arrays import as_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.files.container import reporting_damage
from lowdist.runtime.memory import require_room

_Dataset: TypeAlias = Any  # h5py is optional, and has no types.


def read_hdf5(path: Path, options: ReadOptions) -> Content:
    h5py = extra("h5py", "hdf5")
    with reporting_damage(path, "an HDF5 file"), h5py.File(path, "r") as file:
        datasets: dict[str, _Dataset] = {}
        file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        name = chosen_array(
            path, {name: item.shape or () for name, item in datasets.items()}, options.key and options.key.lstrip("/")
        )
        dataset = datasets[name]
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{path}: {name!r} is stored in other files, which lowdist does not follow.")
        offset = dataset.id.get_offset()
        if offset is not None and dataset.dtype.kind in "iuf" and dataset.id.get_storage_size() == dataset.nbytes > 0:
            rows = np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
        else:
            require_room(dataset.nbytes, f"{name!r} in {path}", "Store it without chunks, and it is memory-mapped.")
            rows = dataset[()]
        labels = datasets.get("labels")
        stored = labels[()] if labels is not None and labels.shape == dataset.shape[:1] else None
    return with_stored_labels(selected(path, as_rows(rows, str(path)), options), stored)
