"""What the tables of a run file are made of."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def word(value: Any) -> Any:
    """A keyword, in whatever letter case it was typed."""
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Whole, Field(gt=0, le=10**6)]


class Table(BaseModel):
    """A table of a run file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
