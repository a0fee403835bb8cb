"""Files in a folder: their order, and the gates in their names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from ..errors import InputError
from ..units import format_time, parse_length, parse_time
from .reading import EXTENSIONS, TEXT_EXTENSIONS
from .sources import extension

_TIME_UNIT, _LENGTH_UNIT = r"[pnuμm]s|s(?![a-z])", r"[uμmc]m"
# Each field of a pattern: how its value is read, and the units that may follow it in a name.
_FIELDS = {
    "delay": (parse_time, _TIME_UNIT),
    "width": (parse_time, _TIME_UNIT),
    "height": (parse_length, _LENGTH_UNIT),
    "gain": (None, ""),
}
_FIELD = re.compile(
    rf"\{{(\w*)(?::(\w*))?\}}((?<=height\}})[ _]?{_LENGTH_UNIT}|[ _]?(?:{_TIME_UNIT}))?", re.IGNORECASE
)
# A hyphen is a minus sign only where it cannot be a separator. "0p5" is 0.5.
_NUMBER = r"(?<!\d)(?<!\d[.,p])(?:(?<![^_ =])-|(?<![_ =]-)(?<!^-))\d+(?:[.,p]\d+)?(?!\d)"
# Photographs, log books and analyses often lie beside a camera's own files.
_COMPANIONS = {".jpg", ".bmp", ".xlsx", ".xlsm", ".mat"}
_ADVICE = "{delay} stands for a number and its unit, such as 500ns; for a bare number write {delay:ns}."


class NamePattern:
    """A pattern such as ``shot_*_{delay}.tif``, which may lie anywhere in a file's name.

    ``{delay}``, ``{width}`` and ``{height}`` stand for a number with its unit, ``{delay:us}`` for a bare number
    in that unit, ``{gain}`` for a number, and ``*`` for anything.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._units: dict[str, str] = {}
        # NFKC folds the micro sign into the Greek letter.
        pieces = _FIELD.split(unicodedata.normalize("NFKC", text))
        literals = pieces[::4]
        if any("{" in literal or "}" in literal for literal in literals) or text.count("*") > 4:
            raise InputError(f"The pattern {text!r} has a stray brace, or more than four stars.")
        fields = [self._field(*pieces[place : place + 3]) for place in range(1, len(pieces), 4)]
        body = "".join(
            "*".join(map(re.escape, literal.split("*"))).replace("*", "\0") + field
            for literal, field in zip(literals, [*fields, ""], strict=True)
        )
        self._first, self._last = (
            re.compile(re.sub("\0+", anything, f"\0{body}\0"), re.IGNORECASE) for anything in (".*?", ".*")
        )

    def _field(self, name: str, unit: str | None, written: str | None) -> str:
        if name not in _FIELDS or name in self._units:
            raise InputError(
                f"The pattern {self.text!r} may have each of {{delay}}, {{width}}, {{height}} and {{gain}} once, "
                f"but has {{{name}}}."
            )
        self._units[name] = (unit or written or "").strip(" _").lower()
        parse, units = _FIELDS[name]
        if parse and self._units[name]:
            parse(f"1{self._units[name]}")
        tail = re.escape(written or "")
        if parse and not self._units[name]:
            tail = f"[ _]?(?P<{name}_unit>{units})"
        return f"(?P<{name}>{_NUMBER}){tail}"

    def matches(self, path: Path) -> bool:
        return self._first.fullmatch(unicodedata.normalize("NFKC", path.name)) is not None

    def values(self, path: Path) -> dict[str, float]:
        """Return the delay and width in ns, the height in mm, and the gain, as far as the pattern has them."""
        name = unicodedata.normalize("NFKC", path.name)
        first, last = self._first.fullmatch(name), self._last.fullmatch(name)
        if first is None or last is None:
            raise InputError(f"{path}: its name does not match the pattern {self.text!r}. {_ADVICE}")
        values = {}
        for field, unit in self._units.items():
            if first.span(field) != last.span(field):
                raise InputError(
                    f"{path}: by the pattern {self.text!r} its {field} could be {first[field]} or "
                    f"{last[field]}. Add more of the name to the pattern."
                )
            if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", first[field]):
                raise InputError(
                    f"{path}: the comma in its {field} {first[field]} could be a decimal mark or could group "
                    "thousands. Rename the file, or give the values in place of a pattern."
                )
            number = re.sub("[,pP]", ".", first[field])
            parse = _FIELDS[field][0]
            values[field] = (
                parse(number + (unit or first[f"{field}_unit"].lower())) if parse else float(number)
            )
        return values


def misplaced_delay(paths: Sequence[Path], delays: Sequence[float]) -> list[str]:
    """Return a note if a file is named after another file's delay, as when 1us sorts before 200ns."""
    given = set(delays)
    for path, delay in zip(paths, delays, strict=True):
        found = re.findall(rf"({_NUMBER})[ _]?([pnuμm]s)", unicodedata.normalize("NFKC", path.name).lower())
        named = {parse_time(re.sub("[,p]", ".", number) + unit) for number, unit in found}
        if delay not in named and named & given:
            return [
                f"{path} is given the delay {format_time(delay)}, but its name says "
                f"{format_time(min(named & given))}. `delays=` follows the files' order; to go by their names, "
                'give `pattern="{delay}"` instead.'
            ]
    return []


def unnamed_heights(paths: Sequence[Path]) -> list[str]:
    """Return a note if the files' names hold different lengths, which would be taken for repeated shots."""
    names = (unicodedata.normalize("NFKC", path.name).lower() for path in paths)
    found = dict.fromkeys(" ".join(re.findall(rf"{_NUMBER}[ _]?{_LENGTH_UNIT}", name)) for name in names)
    if len(lengths := [length for length in found if length]) < 2:
        return []
    return [
        f"The files' names hold different lengths, such as {lengths[0]} and {lengths[1]}. If these are heights "
        "above the sample, put {height} in `pattern=`. Otherwise the files of one delay count as repeated shots."
    ]


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts ``shot2`` before ``shot10``."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], str(path)


def in_order(paths: Sequence[Path]) -> list[Path]:
    """Return files as they were typed, unless a shell's ``*`` put them in alphabetical order."""
    names = [str(path) for path in paths]
    collations = (str, str.casefold, lambda name: re.sub(r"[\W_]", "", name.casefold()))
    alphabetical = any(names == sorted(names, key=key) for key in collations)
    return sorted(paths, key=natural_key) if alphabetical else list(paths)


def files_in(
    folder: Path, pattern: NamePattern | None, but: Collection[Path]
) -> tuple[list[Path], list[str]]:
    """Return a folder's files of frames in natural order, less those in ``but``, and notes for the user."""
    excluded = {path.resolve() for path in but}
    present = [
        path
        for path in sorted(folder.iterdir(), key=natural_key)
        if path.is_file() and not path.name.startswith((".", "~$")) and path.resolve() not in excluded
    ]
    wanted = [
        path for path in present if extension(path) in EXTENSIONS and (not pattern or pattern.matches(path))
    ]
    if not wanted and pattern and present:
        raise InputError(
            f"{folder}: no file matches the pattern {pattern.text!r}; the first is {present[0].name!r}. "
            + _ADVICE
        )
    if not wanted:
        raise InputError(f"{folder}: this folder holds no file of frames ({', '.join(sorted(EXTENSIONS))}).")
    # An Andor spool's header stands for the files of its frames.
    if spools := [path for path in wanted if extension(path) == ".sifx"]:
        return spools, []
    counted = Counter(map(_kind, wanted))
    own = Counter({kind: count for kind, count in counted.items() if kind not in _COMPANIONS})
    enough = own.keys() - set(TEXT_EXTENSIONS) or 2 * own.total() >= counted.total()
    kinds = (own if enough else counted).most_common()
    # A few files of another kind are notes; many are the same shots saved twice.
    if len(kinds) > 1 and kinds[0][1] < 2 * kinds[1][1]:
        raise InputError(
            f"{folder}: this folder holds both {kinds[0][0]} and {kinds[1][0]} files. "
            f"Choose with a pattern, such as `pattern='*{kinds[0][0]}'`."
        )
    chosen = [path for path in wanted if _kind(path) == kinds[0][0]]
    others = sorted({path.name for path in present} - {path.name for path in chosen})
    listed = ", ".join(others[:5]) + (", ..." if len(others) > 5 else "")
    return chosen, [f"{folder}: {len(others)} other file(s) were left out: {listed}"] if others else []


def _kind(path: Path) -> str:
    return {".tiff": ".tif", ".hdf5": ".h5", ".jpeg": ".jpg"}.get(extension(path), extension(path))
