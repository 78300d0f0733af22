"""What a column's title says: whether it is the time, and in which unit. No unit is guessed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.units import BOHR, HBAR, RYDBERG

LONGEST_TITLE = 200  # characters
_HARTREE = ("hartreeau", "hartreeatomicunits")
TIME_UNITS = {  # in fs
    spelling: factor
    for prefix, name, factor in (
        ("a", "atto", 1e-3),
        ("f", "femto", 1.0),
        ("p", "pico", 1e3),
        ("n", "nano", 1e6),
        ("μ", "micro", 1e9),
        ("u", "micro", 1e9),
        ("m", "milli", 1e12),
        ("", "", 1e15),
    )
    for spelling in (f"{prefix}s", f"{prefix}sec", f"{name}second", f"{name}seconds")
} | dict.fromkeys(_HARTREE, HBAR / (2 * RYDBERG))
FIELD_UNITS = (  # in V/Å
    {f"v/{length}": 1.0 for length in ("a", "ang", "angstrom", "angstroms", "angstroem")}
    | {"v/nm": 0.1, "v/μm": 1e-4, "v/um": 1e-4, "v/cm": 1e-8, "kv/cm": 1e-5, "mv/cm": 1e-2}
    | {"v/m": 1e-10, "kv/m": 1e-7, "mv/m": 1e-4, "gv/m": 0.1}
    | dict.fromkeys(_HARTREE, 2 * RYDBERG / BOHR)
)
INTENSITY_WORDS = {"i", "int", "intensity", "signal", "counts", "yield", "population"}
ERROR_WORDS = {"error", "err", "errors", "std", "stdev", "stddev", "stderr", "sd", "se", "sem", "uncertainty", "unc"}
ERROR_WORDS |= {"σ", "deviation", "errorbar"}
_TIME_WORDS = {"t", "time", "times", "delay", "delays", "timedelay", "delaytime", "Δt"}
# What may stand beside them and is surely no unit.
_DELAY_WORDS = {"pump", "probe", "pp", "relative", "corrected", "delta", "Δ", "axis", "t0", "in", "the"}
# A time with one of these is the laboratory's, or a length of time.
_CLOCK_WORDS = {"acquisition", "acq", "integration", "exposure", "dwell", "counting", "measurement", "elapsed", "lab"}
_CLOCK_WORDS |= {"wall", "clock", "stamp", "date", "day", "utc", "cpu", "total", "live", "dead", "step", "index"}
_CLOCK_WORDS |= {"rise", "decay", "life", "resolution", "jitter", "zero", "offset", "sigma"}
_REMARK_WORDS = {"remark", "remarks", "comment", "comments", "note", "notes", "description", "label", "file"}
_AMBIGUOUS = '; "a.u." may be arbitrary, Rydberg or Hartree units, so write "Hartree a.u." if you mean those'
# Units in a line of prose. After a number they belong to that number, as in "pump of 0.1 ps".
_TIME_IN_PROSE = re.compile(
    r"(?<![\w.])(?<!\d )([pnμm]s|[apn]sec|(atto|pico|nano|micro|milli)?seconds)\b"
    r"|\b(t|times?|delays?)\W+((is|are|given|in|units?|of)\W+)*(as\W*$|as[,;)\]]|s\b|min|a\.? ?u\b|atomic|hartree)"
    r"|\b(times?|delays?)\W+(in\W+)?units?\b(?!\W+(of\W+)?(fs|femto))|atomic units|\b(all|units?)\W+(in\W+)?a\.? ?u\b"
)
_FIELD_IN_PROSE = re.compile(
    r"(?<![\w.])(?<!\d )([kmg]?v ?(/|per) ?([ncμu]?m|bohr)\b|a\. ?u\b|atomic units|arb\b|arbitrary|si units|statv)"
    r"|(\bin |\bunits?\W+|[(\[/])au\b"
    r"|\bfield\W+(in\W+)?units?\b(?!\W+(of\W+)?v ?/ ?a)"
)


def without_accents(text: str) -> str:
    """Å becomes A, whether it was saved as one character or as two."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


def title_words(title: str) -> list[str]:
    """In lower case, but for Σ and Δ, which mean something else than σ and δ."""
    text = without_accents(title).replace("∆", "Δ").replace("∑", "Σ").replace("±", " error ").replace("+/-", " error ")
    text = "".join(letter if letter in "ΣΔ" else letter.lower() for letter in text)
    return re.findall(r"[^\W_]+['′]*|%", text.replace("ΔT", "Δt"))


def is_remark(title: str) -> bool:
    """Whether a title announces free text."""
    return bool(_REMARK_WORDS & set(title_words(title)))


def is_unit(cell: str) -> bool:
    """Whether a cell is a unit of time or field, and nothing else."""
    return len(cell) < LONGEST_TITLE and _spelling(cell) in {*TIME_UNITS, *FIELD_UNITS, "au"}


def is_time(title: str) -> bool:
    """Whether a title may name the delay, or the time of a field."""
    if len(title) > LONGEST_TITLE or re.fullmatch(r"T\W+([\d.,]+\W*)?(K|°?C)\W*", title):  # a temperature
        return False
    words = set(_time_words(re.sub(r"(?<=\w)\(t\)", "", title, flags=re.IGNORECASE)))  # Ex(t) is no time
    return bool(_TIME_WORDS & words) and not (INTENSITY_WORDS | ERROR_WORDS | _CLOCK_WORDS | _REMARK_WORDS) & words


def find_time(titles: Sequence[str], notes: Iterable[tuple[int, str]]) -> tuple[int, float]:
    """The place of the time among the titles, and its unit in fs. `notes` are the lines of text around the table."""
    place, *others = (place for place, title in enumerate(titles) if is_time(title))
    if others:
        raise InputError(
            f'which is the time, "{titles[place]}" or "{titles[others[0]]}"? Rename or remove the other column'
        )
    return place, time_unit(titles[place], notes)


def time_name(title: str) -> set[str]:
    """The words of a time's title that are no unit."""
    return {word for word in _time_words(title) if word not in TIME_UNITS}


def states_time_unit(title: str) -> bool:
    """Whether a time's title has a unit."""
    return any(word in TIME_UNITS for word in _time_words(title))


def time_unit(given: str, notes: Iterable[tuple[int, str]]) -> float:
    """fs: the unit of the time that has the `given` title."""
    title = given
    if re.search(r"\bhartree\b", title, re.IGNORECASE):
        title = re.sub(r"hartree\W*(a\.? ?u\b\.?|atomic units)", "hartreeau", title, flags=re.IGNORECASE)
    words = [word for word in _time_words(title) if word not in _TIME_WORDS | _DELAY_WORDS]
    factors = {TIME_UNITS[word] for word in words if word in TIME_UNITS}
    unknown = [word for word in words if word not in TIME_UNITS]
    # Once the unit is clear, words before the time's name only describe it, as in "XUV delay (ps)".
    described = _time_words(title)[: [word in _TIME_WORDS for word in _time_words(title)].index(True)]
    unclear = [word for word in unknown if not (factors and word in described and word.isalpha())]
    if unclear or len(factors) > 1 or "?" in title or "\ufffd" in title:
        raise InputError(
            f'the unit of "{given}" is not simply one of as, fs, ps, ns, μs, ms and s; '
            'head the column like "time (fs)"' + _AMBIGUOUS * _says_au(title)
        )
    if not factors:
        _refuse_unit_in_prose(_TIME_IN_PROSE, notes, title, "time (ps)")
    return factors.pop() if factors else 1.0


def field_unit(title: str, unit: str, notes: Iterable[tuple[int, str]]) -> float:
    """V/Å: of the column whose `title` ends in `unit`. That may be empty, or be repeated by a row of units."""
    if not _spelling(unit):
        _refuse_unit_in_prose(_FIELD_IN_PROSE, notes, title, "Ex (V/nm)")
        return 1.0
    factors = {FIELD_UNITS.get(_spelling(part)) for part in re.split(r"(?<=[)\]])\s*(?=[(\[])", unit)}
    # The table knows only mega. In lower case it is plain for MV/cm alone, since no pump has some mV/cm.
    milli = "mV" in unit or ("mv" in unit and "cm" not in unit.lower())
    if milli or len(factors) > 1 or (factor := factors.pop()) is None:
        raise InputError(
            f'the unit of "{title}" is not simply one of V/Å, V/nm, V/μm, V/cm, kV/cm, MV/cm, V/m, kV/m, MV/m and GV/m'
            + _AMBIGUOUS * _says_au(unit)
        )
    return factor


def _time_words(title: str) -> list[str]:
    """With a unit that is run into the name, as in "DelayPs", apart from it."""
    glued = (re.fullmatch(r"(time|delay|timedelay|delaytime)([afpn]s|au)", word) or word for word in title_words(title))
    return [part for word in glued for part in ([word] if isinstance(word, str) else word.groups())]


def _spelling(unit: str) -> str:
    """As the tables have it: "in V per nm" and "[V nm⁻¹]" both give "v/nm"."""
    text = without_accents(unit).lower().replace("−", "-").replace("_", " ").strip("()[]{}/,: ")
    text = re.sub(r"^in\b|\bper\b", lambda match: "/" * (match[0] == "per"), text)
    text = re.sub(r"(?<=v)[\s·*.]*([^\W\d]+)\^?-1$", r"/\1", re.sub("volts?", "v", text))
    return re.sub(r"[\s.()\[\]]", "", text)


def _says_au(title: str) -> bool:
    return bool(re.search(r"(?<![a-z])a\.? ?u(?![a-z])|atomic", title.lower()))


def _refuse_unit_in_prose(pattern: re.Pattern[str], notes: Iterable[tuple[int, str]], title: str, example: str) -> None:
    for number, line in notes:
        if match := pattern.search(without_accents(line).lower().replace("_", " ")):
            raise InputError(
                f'"{title}" has no unit, and line {number} speaks of one ("{match[0].strip()}"); '
                f'put the unit in the column\'s title, as in "{example}"'
            )
