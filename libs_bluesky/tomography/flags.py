"""What can make a reconstruction doubtful."""

FLAGS = {
    "no_signal": "Nothing in the frame stands above the noise.",
    "saturated": "Saturated pixels were left out; the values behind them are estimates.",
    "masked_pixels": "Masked or NaN pixels were left out.",
    "bad_pixels": "Hot or dead pixels were found and left out.",
    "background": "A constant background was left in the frame and has been subtracted.",
    "runs_off_side": "The plume's image runs off the side of the frame, so its outer light is missing.",
    "runs_off_end": "The plume runs off the top or bottom, and the aperture mixes unseen heights into the rows there.",
    "axis_near_edge": "The axis was found close to the frame's edge, where it is uncertain; give the centre.",
    "asymmetric": "The plume's two halves differ; check the centre, or reconstruct each half alone.",
    "tilted": "The plume's axis is tilted in the frame; have the tilt corrected.",
    "poor_fit": "The fit does not explain the frame within its noise.",
    "negative_emissivity": "The emissivity is clearly negative in places: self-absorption, a shadow, a wrong aperture.",
    "rows_mixed": "The aperture is tall, so each row mixes heights of the plume, and this was not undone.",
    "resolution_limited": "The frame holds finer detail than can be solved through this aperture; bin or crop it.",
}
