"""Spends the sample: fresh spots, and the cleaning shots that each is owed."""

import math
from typing import Any

import bluesky.plan_stubs as bps

from ..devices import Instrument
from ..devices.sample_stage import Raster
from ..errors import InputError
from .arguments import Plan, check_steps, is_dry_run, whole

_OF_THE_STAGE = ("shots_per_spot", "area", "pitch", "first_spot")


class Spots:
    """Counts a sweep's laser shots. Without a stage that moves, the whole sweep is on one spot.

    ``args`` are the plan's; the defaults that are used are noted there.
    """

    def __init__(self, rig: Instrument, args: dict[str, Any]) -> None:
        def chosen(name: str, source: Any) -> Any:
            return getattr(source, name) if args.get(name) is None else args[name]

        self.stage = stage = rig.sample_stage
        self.cleaning = whole(chosen("cleaning_shots", rig), "cleaning_shots", 0)
        self.per_spot = 0 if stage is None else whole(chosen("shots_per_spot", stage), "shots_per_spot", 0)
        self._room = 0.0
        self._live = True
        if self.cleaning:
            args["cleaning_shots"] = self.cleaning
        if stage is None or not self.per_spot:
            if given := [name for name in _OF_THE_STAGE if args.get(name) not in (None, 0)]:
                lack = "this instrument has none" if stage is None else "`shots_per_spot=0` keeps it still"
                raise InputError(f"`{given[0]}=` needs a sample stage that moves, and {lack}.")
            return
        self.raster = Raster.checked(chosen("area", stage), chosen("pitch", stage), len(stage.motors))
        given_first = args.get("first_spot")
        self._next = (
            stage.last_used(self.raster) + 1 if given_first is None else whole(given_first, "first_spot", 1)
        )
        args.update(
            shots_per_spot=self.per_spot,
            area=self.raster.area,
            pitch=self.raster.pitch,
            first_spot=self._next,
        )

    def check_fit(self, frames: int, accumulations: int) -> None:
        """Raise unless the area has the spots for these frames, within the motors' limits."""
        if self.stage is None or not self.per_spot:
            return
        if accumulations > self.per_spot:
            raise InputError(
                f"A frame sums {accumulations} laser shots, but a spot takes only {self.per_spot}. "
                "Raise `shots_per_spot=`, or lower `accumulations=`."
            )
        needed, spent = math.ceil(frames / (self.per_spot // accumulations)), self._next - 1
        if spent + needed > self.raster.spots:
            left = f", of which {max(self.raster.spots - spent, 0)} are left after spot {spent}" * bool(spent)
            anew = " On a new sample give `first_spot=1`." * bool(spent)
            raise InputError(
                f"The sweep will not fit on the sample: it needs {needed} fresh spots, and the area has "
                f"{self.raster.spots}{left}. Raise `shots_per_spot=`, widen `area=` or lower `pitch=`.{anew}"
            )
        columns = self.raster.shape[0]
        corners = {1, columns, self.raster.spots}
        try:
            check_steps(self.stage.moves_to(self.raster, spot) for spot in corners)
        except ValueError as error:
            raise InputError(f"The sample's area reaches beyond the stage's travel: {error}") from error

    def make_room(self, frames: int, accumulations: int) -> Plan:
        """Move on if this spot is spent. Return how many of the frames fit here, and the cleaning shots owed."""
        owed = 0
        if self._room < accumulations:
            owed, self._room = self.cleaning, self.per_spot or math.inf
            yield from self._move_on()
        fitting = frames if self._room >= frames * accumulations else int(self._room // accumulations)
        self._room -= fitting * accumulations
        return fitting, owed

    def count(self, shots: int) -> None:
        """Note laser shots on the present spot."""
        if self.stage is not None and self._live:
            self.stage.shot.put(self.stage.shot.get() + shots)

    def _move_on(self) -> Plan:
        if self.stage is None:
            return
        yield from bps.checkpoint()
        self._live = not (yield from is_dry_run())
        if not self.per_spot:
            return
        spot, self._next = self._next, self._next + 1
        if spot > self.raster.spots:
            raise InputError(f"All {self.raster.spots} spots of the sample's area are spent.")
        yield from bps.mv(*(part for move in self.stage.moves_to(self.raster, spot).items() for part in move))
        if self._live:
            self.stage.arrived(self.raster, spot)
