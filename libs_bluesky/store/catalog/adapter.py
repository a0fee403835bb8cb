"""Lets the embedded Tiled read one frame without reading its whole file."""

from typing import Any

import numpy as np
from tiled.adapters.array import ArrayAdapter
from tiled.adapters.hdf5 import HDF5Adapter

from .nodes import OFFSET, path_of


class FrameAdapter(HDF5Adapter):
    """Maps the store's own HDF5 files into memory. Tiled would take a contiguous dataset as one chunk."""

    @classmethod
    def from_catalog(cls, data_source: Any, node: Any, /, *args: Any, **parameters: Any) -> Any:
        if OFFSET not in node.metadata_:
            return HDF5Adapter.from_catalog(data_source, node, *args, **parameters)
        structure = data_source.structure
        path = path_of(data_source.assets[0].data_uri)
        dtype = structure.data_type.to_numpy_dtype()
        frames = np.memmap(path, dtype, "r", node.metadata_[OFFSET], tuple(structure.shape))
        return ArrayAdapter(np.asarray(frames), structure, metadata=node.metadata_, specs=node.specs)
