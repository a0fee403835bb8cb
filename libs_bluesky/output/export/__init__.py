"""Saves a reconstruction as data or as a figure, in the format that the file's extension names."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from ...errors import InputError
from ..atomic import refuse_to_replace, written_whole

if TYPE_CHECKING:
    import xarray

__all__ = ["check_output", "export"]

_ONE_QUANTITY = (".csv", ".tif", ".tiff")
_DRAWN = (".png", ".svg", ".pdf", ".html", ".htm")
_EXTENSIONS = (".h5", ".hdf5", ".nxs", ".nx", ".npz", *_ONE_QUANTITY, *_DRAWN)


def export(
    reconstruction: "xarray.Dataset",
    path: str | PathLike[str],
    *,
    force: bool = False,
    quantity: str | None = None,
    average: bool = False,
) -> None:
    """Save a reconstruction in the format that ``path`` ends in.

    Frames are read and written a few at a time, and the file appears only once it is whole.

    Parameters
    ----------
    reconstruction
        From ``store.reconstruction(run)``, or a selection from it. ``plume_radius`` and ``total_emission``
        are always those of the whole frame. After ``.isel(frame=3)`` the arrays have no frame axis, and a
        figure shows that frame.
    path
        Ends in ``.h5``, ``.nxs``, ``.csv``, ``.tif``, ``.npz``, ``.png``, ``.svg``, ``.pdf`` or ``.html``.
    force
        Replace the file if it exists.
    quantity
        What a CSV or TIFF holds, such as ``"temperature"``. Default: the emissivity.
    average
        In a data file, save the mean and spread of the shots at each delay in place of the shots.

    Examples
    --------
    >>> export(store.reconstruction(-1), "copper.h5")  # doctest: +SKIP
    """
    # Imported here, so that `check_output` answers at once: matplotlib and h5py load slowly.
    from ...results.selection import checked_selection
    from . import arrays, contents, csv

    path = Path(path).expanduser()
    check_output(path, force=force, quantity=quantity, average=average)
    dataset, suffix = checked_selection(reconstruction), path.suffix.lower()
    dataset = contents.averaged(dataset) if average else dataset
    with written_whole(path, force=force) as file:
        if suffix in _DRAWN:
            _draw(dataset, file, suffix[1:])
        elif suffix in _ONE_QUANTITY:
            (csv.write_csv if suffix == ".csv" else arrays.write_imagej)(
                dataset, file, quantity or "emissivity"
            )
        else:
            (arrays.write_npz if suffix == ".npz" else arrays.write_nexus)(dataset, file)


def _draw(reconstruction: "xarray.Dataset", file: BinaryIO, kind: str) -> None:
    from ..figures.style import house_style
    from ..figures.summary import run_figure
    from ..report import render_report

    if kind in ("html", "htm"):
        file.write(render_report(reconstruction).encode("utf-8"))
        return
    with house_style():
        run_figure(reconstruction).savefig(file, format=kind, dpi=200)


def check_output(
    path: str | PathLike[str], *, force: bool = False, quantity: str | None = None, average: bool = False
) -> None:
    """Raise what `export` would raise about its file, before any work is done."""
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix not in _EXTENSIONS:
        raise InputError(
            f"{path}: the name must end in .h5, .nxs, .csv, .tif, .npz, .png, .svg, .pdf or .html."
        )
    if quantity is not None and suffix not in _ONE_QUANTITY:
        raise InputError(f"{path}: only a .csv or .tif file holds one chosen quantity.")
    if average and suffix in _DRAWN:
        raise InputError(
            f"{path}: averaging is for data files. The curves of a figure or report are averaged already."
        )
    refuse_to_replace(path, force=force)
