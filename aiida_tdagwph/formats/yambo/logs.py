"""What the logs and reports of p2y and yambo say. Both programs exit with 0 after an error."""

import re
from collections.abc import Iterable

KEPT_PLANE_WAVES = 0.9  # of the density's; the set-up may drop the outermost shells


def fatal_error(text: str) -> str | None:
    """The cause, and the section in which the program stopped."""
    lines = [" ".join(line.split()) for line in re.findall(r"\[ERROR\](.*)", text)]
    causes = [line for line in lines if not line.startswith("STOP signal")]
    places = [line.partition("while in")[2].strip(" :") for line in lines if "while in" in line]
    if not lines:
        return None
    return (causes[0] if causes else "it gave no cause") + (f", in {places[0]}" if places and places[0] else "")


def misfit_of_ranks(error: str) -> bool:
    """Whether yambo could not share the work among the ranks, in the user's way or in its own."""
    return "parallel structure" in error


def unreadable_database(error: str) -> str | None:
    """The name of the one that yambo stopped at."""
    found = re.search(r"Reading File \S*/(ndb\.\w+)", error)
    return found[1] if found else None


def abort(log: str, output: str) -> str | None:
    """Where the program ended itself without an error message, as p2y does if it finds no wavefunctions."""
    lines = [line.partition(">")[2].strip() for line in log.splitlines() if ">" in line]
    if "MPI_ABORT" not in output:
        return None
    when = f'after "{lines[-1]}"' if lines else "before it began its log, as at a damaged database"
    return f"it aborted {when}"


def finished_fragments(logs: Iterable[str]) -> set[int]:
    """The q, from 1, whose screening is whole on disk, by the log of each rank.

    A fragment is written last of all for its q, so it is whole once every rank that began that q has gone on to
    another q or section. yambo itself takes any fragment that it can open for a finished one.
    """
    begun, open_ones = set(), set()
    for log in logs:
        current = None
        for q, _ in re.findall(r"Xo?(?:\(\d of \d\))?@q\[(\d+)\]|^ *<[^>\n]*> (?:P\d+\S*: )?(\[\d+\]) ", log, re.M):
            current = int(q) if q else None
            begun.add(current)
        open_ones.add(current)
    return {q for q in begun - open_ones if q is not None}


def accepted_screening(log: str) -> bool:
    """Whether yambo found the header of a screening with its own settings, and so kept that one's fragments."""
    return "Loading the dielectric function" in log


def is_converted(log: str) -> bool:
    """Whether p2y got to its end."""
    return "P2Y completed" in log


def is_finished(report: str) -> bool:
    """Whether yambo got to its end."""
    return "Game Over" in report


def version(report: str) -> str | None:
    found = re.search(r"Version (\d[\d.]*)", report)
    return found[1] if found else None


def warnings_in(report: str) -> list[str]:
    """Each of them once."""
    return list(dict.fromkeys(" ".join(line.split()) for line in re.findall(r"\[WARNING\](.*)", report)))


def input_echo(report: str) -> str:
    """The variables that yambo has used, with which a finished report ends."""
    return report.rpartition(".-Input file")[2]


def ignored_variables(report: str, names: Iterable[str]) -> list[str]:
    """Yambo skips a name that it does not know without a word, but its report ends with those that it has used."""
    used = {name.lower() for name in re.findall(r"^ *\| *%? *(\w+)", input_echo(report), re.MULTILINE)}
    return [name for name in names if name.lower() not in used]


def lost_plane_waves(report: str) -> str | None:
    """Where rounding blurs two shells, the set-up ends its list of plane waves there with no more than a remark."""
    given, kept = (re.search(rf"{title} +: +(\d+)", report) for title in ("G-vectors", "nG charge"))
    if given and kept and int(kept[1]) < KEPT_PLANE_WAVES * int(given[1]):
        return f"yambo's set-up kept {kept[1]} of the density's {given[1]} plane waves"
    return None
