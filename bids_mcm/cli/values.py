"""Turn the text of an option's value into a setting, or say what is wrong with it."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_mcm.stats.findings.measures import map_name_fault
from bids_mcm.utils import settings


def number_within(
    kind: Callable[[str], Any], least: float, most: float = math.inf
) -> Callable[[str], Any]:
    """Return an argparse type that reads an int or float (`kind`) between `least` and `most`."""

    def number(text: str) -> Any:
        value = kind(text)
        if not (least <= value <= most and math.isfinite(value)):
            span = (
                f"at least {least:g}" if most == math.inf else f"between {least:,g} and {most:,g}"
            )
            raise argparse.ArgumentTypeError(f"must be {span}, not {text}")
        return value

    number.__annotations__["return"] = kind  # cli/descriptor.py reads it
    return number


def label_without(prefix: str) -> Callable[[str], str]:
    """Return an argparse type that strips a `prefix` such as "sub-", and a final slash, from a
    label.
    """
    return lambda text: text.strip().rstrip("/").removeprefix(prefix)


def resolved_path(text: str) -> Path:
    """Turn an argument into an absolute path, with ~ and symbolic links resolved."""
    return Path(text).expanduser().resolve()


def path_pattern(text: str) -> str:
    """Make a path absolute, for a cluster's workers, but keep it as text for {subject} to be
    filled.
    """
    return str(Path(text).expanduser().absolute())


def space_name(text: str) -> str:
    """Check a template name of --output-spaces.

    A final ":res-2" is dropped, as maps are 2 mm anyway.
    """
    name = re.sub(r":res-0?2$", "", text)
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise argparse.ArgumentTypeError(
            f"must be a TemplateFlow name such as {settings.DEFAULT_SPACE}, not {text!r}"
        )
    return name


def analysis_name(text: str) -> str:
    """Check that the name of --analysis is short, and safe to use in a folder's name."""
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9+_-]{0,59}", text):
        raise argparse.ArgumentTypeError(
            f"must be up to 60 letters and digits, as in women, not {text!r}"
        )
    return text


def tract_source(text: str) -> str:
    """Read --tracts as "hcp1065" or "none" in any letter case, or else as an absolute path."""
    return (
        text.lower()
        if text.lower() in (settings.HCP1065, settings.NO_TRACTS)
        else str(resolved_path(text))
    )


def named_map(text: str) -> tuple[str, str]:
    """Split a value of --maps, NAME=FILE, into a valid name and an absolute path pattern."""
    name, _, pattern = text.partition("=")
    if not pattern:
        raise argparse.ArgumentTypeError(
            f"must look like ndi=noddi/sub-{{subject}}_ndi.nii.gz, not {text!r}"
        )
    if fault := map_name_fault(name):
        raise argparse.ArgumentTypeError(fault)
    return name, path_pattern(pattern)


class MeasureNames(list[str]):
    """Lists the built-in measures, but admits any name that a map could have.

    Such a name is checked later, because an earlier command may have stored the map.
    """

    def __contains__(self, name: object) -> bool:
        """Accept a built-in measure, or any name that a map from --maps could have."""
        return super().__contains__(name) or not map_name_fault(str(name))


def diffusivity_bounds(text: str) -> tuple[str, list[float]]:
    """Parse NAME=D or NAME=LOW:HIGH of --diffusivity into the name and its two bounds in mm²/s."""
    name, _, values = text.partition("=")
    try:
        bounds = [float(each) for each in values.split(":")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must look like axial=0.0006 or axial=0.0003:0.001, not {text!r}"
        ) from None
    return name, bounds * 2 if len(bounds) == 1 else bounds
