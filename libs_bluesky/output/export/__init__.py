"""Saves a reconstruction as data or as a figure, in the format that the file's extension names."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ...errors import InputError
from ..atomic import refuse_to_replace, written_whole

if TYPE_CHECKING:
    import xarray

__all__ = ["check_output", "export"]

_TIFF, _FIGURES = (".tif", ".tiff"), (".png", ".svg", ".pdf")
_DRAWN = (*_FIGURES, ".html", ".htm")
_EXTENSIONS = (".h5", ".hdf5", ".nxs", ".nx", ".npz", ".csv", *_TIFF, *_DRAWN)


def export(
    reconstruction: "xarray.Dataset | Sequence[xarray.Dataset]",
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
        figure shows that frame. A list of reconstructions gives one CSV table with their metadata as columns, or
        one figure that compares them.
    path
        Ends in ``.h5``, ``.nxs``, ``.csv``, ``.tif``, ``.npz``, ``.png``, ``.svg``, ``.pdf`` or ``.html``.
    force
        Replace the file if it exists.
    quantity
        What a CSV or TIFF holds, such as ``"temperature"``. Default: the emissivity. A figure then shows only
        this quantity, and is as wide as a journal's column.
    average
        In a data file, save what `combine_repeats` gives for each delay in place of the shots.

    Examples
    --------
    >>> export(store.reconstruction(-1), "copper.h5")  # doctest: +SKIP
    """
    # Imported here, so that `check_output` answers at once: matplotlib and h5py load slowly.
    from ...results.repeats import with_results
    from ...results.selection import checked_selection
    from . import arrays, contents, csv

    path = Path(path).expanduser()
    is_list = isinstance(reconstruction, Sequence)
    given: Any = reconstruction if is_list else [reconstruction]
    check_output(path, force=force, quantity=quantity, average=average, runs=len(given))
    runs, suffix = list(map(checked_selection, given)), path.suffix.lower()
    maps = {} if suffix in (".csv", *_DRAWN) else contents.maps_of(runs[0])
    runs = list(map(contents.averaged if average and suffix not in _DRAWN else with_results, runs))
    with written_whole(path, force=force) as file:
        if suffix in _DRAWN:
            _draw(runs, file, suffix[1:], quantity)
        elif suffix == ".csv":
            csv.write_csv(runs, file, quantity or "emissivity", metadata=is_list)
        elif f"{quantity}_map" in maps:
            arrays.write_imagej_maps(maps[f"{quantity}_map"], file, runs[0].attrs)
        elif suffix in _TIFF:
            arrays.write_imagej(runs[0], file, quantity or "emissivity")
        else:
            (arrays.write_npz if suffix == ".npz" else arrays.write_nexus)(runs[0].assign(maps), file)


def _draw(runs: "list[xarray.Dataset]", file: BinaryIO, kind: str, quantity: str | None) -> None:
    from ..figures.quantity import quantity_figure
    from ..figures.style import house_style
    from ..figures.summary import compared_quantities, run_figure, warn_of_flags
    from ..report import render_report

    if kind in ("html", "htm"):
        file.write(render_report(runs[0]).encode("utf-8"))
    elif quantity is None and len(runs) == 1:
        with house_style():
            run_figure(runs[0]).savefig(file, format=kind, dpi=200)
    else:
        names = [quantity] if quantity else compared_quantities(runs)
        with house_style(for_print=True):
            quantity_figure(runs, *names, columns=min(len(names), 2)).savefig(file, format=kind, dpi=600)
        warn_of_flags(runs)


def check_output(
    path: str | PathLike[str],
    *,
    force: bool = False,
    quantity: str | None = None,
    average: bool = False,
    runs: int = 1,
) -> None:
    """Raise what `export` would raise about its file for so many ``runs``, before any work is done."""
    path = Path(path).expanduser()
    suffix = path.suffix.lower()
    if suffix not in _EXTENSIONS:
        raise InputError(
            f"{path}: the name must end in .h5, .nxs, .csv, .tif, .npz, .png, .svg, .pdf or .html."
        )
    if quantity is not None and suffix not in (".csv", *_TIFF, *_FIGURES):
        raise InputError(f"{path}: only a .csv or .tif file or a figure holds one chosen quantity.")
    if runs == 0:
        raise InputError("There is no run to export.")
    if runs > 1 and suffix not in (".csv", *_FIGURES):
        raise InputError(
            f"{path}: such a file holds one run. Several go into a .csv, .png, .svg or .pdf file."
        )
    if average and suffix in _DRAWN and quantity is None and runs == 1:
        raise InputError(
            f"{path}: averaging is for data files. The curves of a figure or report are averaged already."
        )
    refuse_to_replace(path, force=force)
