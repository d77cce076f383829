"""Typed data that goes to JSON and back. The field `made_from` is the key `MadeFrom`."""

from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace as changed

__all__ = ["Json", "Plain", "changed", "from_json", "to_json"]

# Only for the edge where a file is read or written.
Json = dict[str, Any]
_Data = TypeVar("_Data")


class Plain(msgspec.Struct, rename="pascal", frozen=True, omit_defaults=True):
    """A field that has its default is not written, and a key that is not known is not read.

    So a field that is added with a default leaves older files readable.
    """


def to_json(data: object) -> Any:
    """As dictionaries, lists, text and numbers."""
    return msgspec.json.decode(msgspec.json.encode(data, enc_hook=_from_numpy))


def from_json(content: object, kind: type[_Data]) -> _Data:
    """Raises ValueError, naming the key, if the content is not of this kind."""
    try:
        return msgspec.convert(content, kind)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from None


def _from_numpy(value: Any) -> Any:
    return value.tolist()
