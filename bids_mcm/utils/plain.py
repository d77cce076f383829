"""Typed data that goes to JSON and back. The field `made_from` is the key `MadeFrom`."""

from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace as changed

__all__ = ["Json", "Plain", "changed", "from_json", "to_json"]

# Only for the edge where a file is read or written.
Json = dict[str, Any]
_Data = TypeVar("_Data")


class Plain(msgspec.Struct, rename="pascal", frozen=True, omit_defaults=True):
    """The base class of records that are stored as JSON.

    Fields that have their default are not written, and unknown keys are ignored. Older files
    therefore stay readable when a field with a default is added.
    """


def to_json(data: object) -> Any:
    """Convert records and arrays to the dictionaries, lists, text and numbers of JSON."""
    return msgspec.json.decode(msgspec.json.encode(data, enc_hook=_from_numpy))


def from_json(content: object, kind: type[_Data]) -> _Data:
    """Convert parsed JSON to the type `kind`, or raise a ValueError that names the bad key."""
    try:
        return msgspec.convert(content, kind)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def _from_numpy(value: Any) -> Any:
    """Convert a NumPy array or scalar to plain Python values, for the JSON encoder."""
    return value.tolist()
