"""Which columns of a measurement hold which valley's intensity, and which its error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.titles import (
    ERROR_WORDS,
    INTENSITY_WORDS,
    LONGEST_TITLE,
    is_remark,
    is_time,
    title_words,
    without_accents,
)

SUM_WORDS = {"sum", "total"}
Q_NAMES = ("Σ", "λ", "lambda")  # as `title_words` gives them; "sigma" in letters may also be an error
_VALLEY_WORDS = {"valley", "valleys", "point", "pocket"}
# These say nothing of a column's scale.
_PLAIN_WORDS = {"of", "in", "at", "the", "and", "mean", "average", "avg", "data", "exp", "measured", "integrated"}
_PLAIN_WORDS |= {"arb", "arbitrary", "au", "u", "unit", "units", "standard", "dev", "bar", "bars", "1", "value"}
_PLAIN_WORDS |= {"arpes", "trarpes", "photoemission", "pe", "electron", "electrons", *_VALLEY_WORDS, *SUM_WORDS}
_COUNTED = {"cps", "cts", "norm", "normalized", "normalised"}  # units that a title without one may share
_OTHER_QUANTITIES = {"energy", "ev", "mev", "width", "linewidth", "fwhm", "position", "momentum", "nm", "wavelength"}
_OTHER_QUANTITIES |= {"temperature", "temp", "t", "time", "delay", "fs", "ps", "fit", "model", "background", "bg"}
_OTHER_QUANTITIES |= {"ratio", "fraction", "share", "pump", "laser", "fluence", "variance", "var", "weight"}
_OTHER_QUANTITIES |= {"sim", "simulated", "simulation", "theory", "calc", "calculated", "residual", "residuals"}
_OTHER_QUANTITIES |= {"hole", "holes", "valence", "vb", "angstrom", "kelvin"}
_KELVIN = re.compile(r"(?:\b(?:T|temp|temperature)\s*[=:]?\s*|(?<![^\W_]))(\d+(?:[.,]\d+)?)[ _]?K(?![^\W_])", re.I)
_KILO = re.compile(r"(?<=[(\[/])\s*k[ -](?=counts|cts|cps)")
_PER_LENGTH = re.compile(r"1\s*/\s*(A|nm)\b|\b(A|nm)\s*\^?\s*[-−]1", re.IGNORECASE)
_LOGARITHMS = {"log", "log10", "ln", "lg", "db"}


@dataclass(frozen=True)
class Heading:
    """What one title says."""

    curve: str | None  # a valley or "sum"; None for another quantity, or for an error of the column before it
    is_error: bool = False
    unit: frozenset[str] = frozenset()  # every word that may bear on its scale
    sigma: bool = False  # the bare word, which is an error or the Q valley


def names_curve(title: str, valleys: Sequence[str]) -> bool:
    """Whether a title may be that of a measured curve."""
    heading = _heading(title, valleys)
    return heading.sigma or heading.curve is not None


def assign_curves(titles: dict[int, str], valleys: Sequence[str]) -> dict[str, list[int]]:
    """From titles by their place: for each curve its place and, if it has one, its error's."""
    headings = _settle_sigma({place: _heading(title, valleys) for place, title in titles.items()}, titles, valleys)
    places: dict[tuple[str, bool], int] = {}  # by curve, and by whether it is that curve's error
    for place, heading in headings.items():
        before = headings[_before(place, titles)].curve if place > min(titles) else None
        curve = heading.curve or (before if heading.is_error else None)
        if curve is not None and (other := places.setdefault((curve, heading.is_error), place)) != place:
            raise InputError(f'the columns "{titles[other]}" and "{titles[place]}" both stand for "{curve}"; keep one')
    columns = {
        curve: [places[curve, is_error] for is_error in (False, True) if (curve, is_error) in places]
        for curve in (*valleys, "sum")
        if (curve, False) in places
    }
    if not columns:
        _ask_of_temperature(titles)
        raise InputError(f"no column is headed {', '.join(valleys)} or sum")
    _check_temperatures([titles[pair[0]] for pair in columns.values()])
    _check_units({place: headings[place] for pair in columns.values() for place in pair}, titles)
    return columns


def with_caption(title: str, caption: str, valleys: Sequence[str]) -> str:
    """Add to a title those words of its caption that say which curve it is, or that it is an error or a logarithm."""
    if not title or is_time(title):
        return title
    words = title_words(_KELVIN.sub(" ", caption))
    names = {*map(str.lower, valleys), *(Q_NAMES if "Q" in valleys else ()), *SUM_WORDS}
    telling = _LOGARITHMS | (set() if names & set(title_words(title)) else names)
    telling |= ERROR_WORDS | _OTHER_QUANTITIES if len(words) <= 2 else set()
    return " ".join([title, *(word for word in words if word in telling)])


def valley_of_time(title: str, valleys: Sequence[str]) -> tuple[str | None, str]:
    """The curve that a title such as "delay K (fs)" names, and the title without it and without a serial number."""
    title = re.sub(r"\.\d+$|(?<=[a-z])[ _]\d(?=\s*($|[(\[]))", "", title, flags=re.IGNORECASE)
    for name in (*valleys, "sum"):
        if (rest := re.sub(rf"(?<![^\W_]){name}(?![^\W_])", "", title, flags=re.IGNORECASE)) != title:
            return name, rest
    return None, title


def _ask_of_temperature(titles: dict[int, str]) -> None:
    for title in titles.values():
        if match := _KELVIN.search(title):
            raise InputError(
                f'the column "{title}" names a temperature, and no valley. Which intensity is it? '
                f'Head it "sum" or with the name of a valley, as in "sum at {match[0]}"'
            )


def _check_temperatures(titles: list[str]) -> None:
    by_temperature = {match[1]: title for title in titles if (match := _KELVIN.search(title))}
    if len(by_temperature) > 1:
        one, other, *_ = by_temperature.values()
        raise InputError(f'"{one}" and "{other}" differ in temperature, and one fit has one lifetime; keep one')


def _before(place: int, titles: dict[int, str]) -> int:
    return max(other for other in titles if other < place)


def _heading(title: str, valleys: Sequence[str]) -> Heading:
    if len(title) > LONGEST_TITLE or is_remark(title) or _is_in_other_unit(title):
        return Heading(None)
    title = _KILO.sub("k", _KELVIN.sub(" ", title))
    title = re.sub(r"(?<![a-z])a\.\s*u\b\.?|\(t\)", "", title, flags=re.IGNORECASE)
    names = {name: "Q" for name in Q_NAMES if "Q" in valleys} | {valley.lower(): valley for valley in valleys}
    words = [part for word in title_words(title) for part in _unglued(word, names)]
    named, marks = {names[word] for word in words if word in names}, set(words) - names.keys()
    as_valley = "+" in title or (not named and marks & (ERROR_WORDS | _VALLEY_WORDS))
    if "sigma" in marks and "Q" in valleys and as_valley:
        named, marks = named | {"Q"}, marks - {"sigma"}
    is_error = bool(marks & {*ERROR_WORDS, "sigma"})
    unit = frozenset(marks - ERROR_WORDS - INTENSITY_WORDS - _PLAIN_WORDS - {"sigma"})
    if re.search(r"counts\W+s\b", title, re.IGNORECASE):
        unit = unit - {"s"} | {"cps"}
    # "I_M" and "M intensity" are intensities, but of a valley that the run does not have. K′ is not K.
    outside = set(title_words(re.sub(r"[(\[](?!\w'?[)\]]|gamma).*?[)\]]|/.*", "", title, flags=re.IGNORECASE)))
    foreign = not named and bool(unit & outside - _COUNTED - _LOGARITHMS - {"%", "rel", "relative"})
    divided = bool(re.search(r"(?<!\+)/", title)) and len(named) + bool(marks & SUM_WORDS) > 1
    if foreign or divided or unit & _OTHER_QUANTITIES:
        return Heading(None)
    if len(named) > 1:
        added = len(named) == len(valleys) and ("+" in title or marks & {"and", *SUM_WORDS})
        return Heading("sum", is_error, unit) if added else Heading(None)
    if named or marks & SUM_WORDS:
        return Heading(named.pop() if named else "sum", is_error, unit)
    if is_error:
        return Heading(None, True, unit, sigma="sigma" in marks and not marks & ERROR_WORDS)
    return Heading("sum" if marks & INTENSITY_WORDS else None, False, unit)


def _is_in_other_unit(title: str) -> bool:
    """In "k (1/Å)" and in "cryostat (K)", the letter is no valley."""
    before, kelvin, _ = re.sub(r"\[\s*K\s*\]", "(K)", title).partition("(K)")
    words = set(title_words(before))
    in_kelvin = kelvin and words and not words & {*INTENSITY_WORDS, *ERROR_WORDS, *_PLAIN_WORDS, *_COUNTED, "sigma"}
    return bool(in_kelvin or _PER_LENGTH.search(without_accents(title)))


def _unglued(word: str, names: dict[str, str]) -> list[str]:
    """The parts of "IK", "Kerr" and "σK"."""
    if word not in {*names, *ERROR_WORDS, *INTENSITY_WORDS, *_PLAIN_WORDS}:
        for name in names:
            rest = word.removeprefix(name) if word.startswith(name) else word.removesuffix(name)
            if rest != word and rest in {*ERROR_WORDS, *_VALLEY_WORDS, "i", "int", "intensity"}:
                return [name, rest]
    return [word]


def _settle_sigma(headings: dict[int, Heading], titles: dict[int, str], valleys: Sequence[str]) -> dict[int, Heading]:
    """A bare "sigma" is an error where Q has another column, and Q where it can be no error. Otherwise it is asked."""
    given = {(heading.curve, heading.is_error) for heading in headings.values()}
    if "Q" not in valleys or ("Q", False) in given:
        return headings
    for place, heading in headings.items():
        if heading.curve == "Q" and re.match(r"q\s*[(/=]\s*sigma", titles[place], re.IGNORECASE):  # both of its names
            return headings | {place: replace(heading, is_error=False)}
        before = headings[_before(place, titles)] if place > min(titles) else Heading(None)
        if not heading.sigma or (before.curve == "sum" and not any((name, False) in given for name in valleys)):
            continue
        like_a_curve = title_words(titles[place])[0] in INTENSITY_WORDS or ("Q", True) in given
        if like_a_curve or before.is_error or place == min(headings):
            return headings | {place: replace(heading, curve="Q", is_error=False)}
        if before.curve is not None:
            raise InputError(
                f'is "{titles[place]}" the Σ valley, or the error of "{titles[_before(place, titles)]}"? '
                f'Head it "Q" or "{before.curve} error"'
            )
    return headings


def _check_units(headings: dict[int, Heading], titles: dict[int, str]) -> None:
    """All curves and errors must be on one linear scale."""
    for place, heading in headings.items():
        if heading.unit & _LOGARITHMS:
            raise InputError(f'the unit of "{titles[place]}" is logarithmic; give the intensity itself')
    # An error without a unit has that of its curve.
    units = {place: heading.unit for place, heading in headings.items() if heading.unit or not heading.is_error}
    first = max(units, key=lambda place: len(units[place]))
    for place, unit in units.items():
        if unit != units[first] and (unit or units[first] - _COUNTED):
            raise InputError(
                f'the unit of "{titles[first]}" may not be that of "{titles[place]}"; '
                "give all intensities and their errors in one unit, and say the same of it in their titles"
            )
