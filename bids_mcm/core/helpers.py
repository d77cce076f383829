"""The wrapper that holds a helper function until a kernel that calls it is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Helper:
    """A function that only compiled code can call, and whether it is merged into its callers."""

    function: Callable[..., Any]
    is_inline: bool
