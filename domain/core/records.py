"""Frozen, validated records whose fields may be NumPy arrays."""

from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetPydanticSchema,
    SerializationInfo,
    ValidationInfo,
)
from pydantic_core import core_schema

# Small arrays go into the record's JSON, where a reader sees them without a look-up. Larger ones are
# exchanged for their hash with the store that is passed as pydantic's context.
LARGEST_INLINE_ARRAY = 16


def _serialise(array: NDArray[Any], info: SerializationInfo) -> Any:
    size = array.size
    # A list would lose the shape of an empty matrix.
    if 0 < size <= LARGEST_INLINE_ARRAY or (size == 0 and array.ndim == 1) or info.context is None:
        return array.tolist()
    return {"array": info.context.put(array)}


def _stored_as(dtype: DTypeLike) -> GetPydanticSchema:
    def given(value: Any) -> NDArray[Any]:
        array = np.asarray(value, dtype, "C")
        if array.flags.writeable:
            # A recorded fact must not change when its author reuses a buffer.
            array = array.copy() if array is value or array.base is not None else array
            array.setflags(write=False)
        return array

    def loaded(value: Any, info: ValidationInfo) -> NDArray[Any]:
        if isinstance(value, dict) and info.context is not None:
            value = info.context.get(value["array"])
        return given(value)

    schema = core_schema.json_or_python_schema(
        core_schema.with_info_plain_validator_function(loaded),
        core_schema.no_info_plain_validator_function(given),
        serialization=core_schema.plain_serializer_function_ser_schema(
            _serialise, info_arg=True, when_used="json"
        ),
    )
    return GetPydanticSchema(lambda source, handler: schema, lambda schema, handler: {})


Floats = Annotated[NDArray[np.float64], _stored_as(np.float64)]
# Half the storage, for bulky per-home and per-bus values where seven digits are plenty.
Floats32 = Annotated[NDArray[np.floating[Any]], _stored_as(np.float32)]
Ints = Annotated[NDArray[np.int64], _stored_as(np.int64)]
Flags = Annotated[NDArray[np.bool_], _stored_as(np.bool_)]
Texts = Annotated[NDArray[np.str_], _stored_as(np.str_)]
Bytes = Annotated[NDArray[np.uint8], _stored_as(np.uint8)]


Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def added_field(default: Any = None) -> Any:
    """A field that older stored events lack. It is not stored while it has its default, so they encode as before."""
    return Field(
        default=default, exclude_if=lambda value: value is None if default is None else value == default
    )


class Record(BaseModel):
    """An immutable value. Its arrays are read-only and C-contiguous, whether just built or just loaded."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings", defer_build=True)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | changes)

    def equals(self, other: "Record") -> bool:
        """Whether another record would be stored as the same values. `==` cannot compare arrays."""
        return type(other) is type(self) and all(
            _same(getattr(self, name), getattr(other, name)) for name in type(self).model_fields
        )


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Record):
        return one.equals(other)
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=one.dtype.kind == "f")
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return type(one) is type(other) and one == other
