"""Which releases work together."""


def same_series(one: str, other: str) -> bool:
    """Whether two versions agree in their first two numbers. Within a series, files and flags are the same."""
    return one.strip().split(".")[:2] == other.strip().split(".")[:2]
