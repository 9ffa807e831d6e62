"""Read HDF5 files that come from anywhere."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Deflate, shuffle and Fletcher-32 are built into HDF5. Any other filter would make it look for a plugin to load.
BUILT_IN_FILTERS = {1, 2, 3}


@contextmanager
def reading(file: Any) -> Iterator[Any]:
    """Open a Python file object as HDF5. What the library raises for a damaged file becomes ValueError."""
    import h5py

    try:
        with h5py.File(file, "r") as content:
            yield content
    except (OSError, KeyError, RuntimeError, TypeError, OverflowError) as error:
        raise ValueError(f"the HDF5 file is cut short or damaged ({error})") from None


def own_datasets(group: Any) -> dict[str, Any]:
    """Return a group's datasets, without those that lead to other files or need a plugin."""
    import h5py

    found = {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}
    return {name: each for name, each in found.items() if isinstance(each, h5py.Dataset) and _is_plain(each)}


def _is_plain(dataset: Any) -> bool:
    settings = dataset.id.get_create_plist()
    filters = {settings.get_filter(index)[0] for index in range(settings.get_nfilters())}
    return filters <= BUILT_IN_FILTERS and not (dataset.external or dataset.is_virtual or dataset.shape is None)
