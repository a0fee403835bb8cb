"""PyAbel at its best, as something to measure against."""

import abel
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter
from support.ray_truth import rms

from libs_bluesky import Reconstructor


def tuned_daun_error(projections, pixel_size, truth):
    """Return the rms error of Daun's method on [shot, y], with the degree and penalty that suit the truth best."""
    return min(
        rms(
            abel.daun.daun_transform(
                projections.astype(float),
                reg=(penalty, strength),
                degree=degree,
                dr=pixel_size,
                basis_dir=None,
                verbose=False,
            ),
            truth,
        )
        for degree in (0, 1)
        for penalty in ("diff", "L2")
        for strength in np.geomspace(1e1, 1e6, 16)
    )


def measured_images(test_data):
    """Return PyAbel's two photoelectron images, each with the column nearest its axis."""
    folder = test_data / "samples" / "pyabel"
    return {
        "O2": (np.loadtxt(folder / "O2-ANU1024.txt.bz2"), 512),
        "xenon": (tifffile.imread(folder / "Xenon_ATI_VMI_800_nm_649x519.tif"), 341),
    }


def three_point(image, center):
    half = min(center, image.shape[1] - 1 - center)
    right, left = image[:, center : center + half + 1], image[:, center - half : center + 1][:, ::-1]
    return abel.dasch.three_point_transform(
        (right.astype(float) + left) / 2, basis_dir=None, direction="inverse"
    )


def pyabel_difference(image, center, method, blur):
    """Return the relative rms difference from PyAbel, away from the axis, where PyAbel's noise has no bound."""
    peer = three_point(image, center)
    ours = Reconstructor(None, pixel_size=1, method=method, center=center)(image).emissivity
    ours, peer = (gaussian_filter(part[:, : peer.shape[1]], blur)[:, 20:-5] for part in (ours, peer))
    return np.linalg.norm(ours - peer) / np.linalg.norm(peer)


def ring_heights(oxygen):
    """Return, for the three brightest rings, their height over PyAbel's and the next valley over their height."""
    ours = Reconstructor(None, pixel_size=1)(oxygen).emissivity[502:523].mean(axis=0)
    peer = three_point(oxygen, 512)[502:523].mean(axis=0)
    rings = [(slice(ring - 4, ring + 5), slice(ring + 6, ring + 14)) for ring in (340, 360, 379)]
    return np.array(
        [(ours[top].max() / peer[top].max(), ours[valley].min() / ours[top].max()) for top, valley in rings]
    )
