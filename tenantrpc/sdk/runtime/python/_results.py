"""Reading results, those of a newer server included."""

from datetime import date, datetime
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

T = TypeVar("T")


class Model(BaseModel):
    """A result. Fields that are newer than this client are kept in `model_extra`."""

    model_config = ConfigDict(extra="allow", validate_by_name=True, protected_namespaces=(), defer_build=True)


def _tolerate(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        return Model.model_validate(value) if isinstance(value, dict) else value


def _refuse_a_time(value: Any) -> Any:
    if isinstance(value, datetime) or (isinstance(value, str) and ":" in value):
        raise ValueError("This is a datetime")
    return value


Day: TypeAlias = Annotated[date, BeforeValidator(_refuse_a_time)]
"""A date in a union with datetime. pydantic's own would take a datetime at midnight too."""

Open: TypeAlias = Annotated[T, WrapValidator(_tolerate)]
"""A choice or a union to which a newer server may add. What it adds is passed on as it came."""
