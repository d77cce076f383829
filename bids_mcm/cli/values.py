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
    return lambda text: text.strip().rstrip("/").removeprefix(prefix)


def resolved_path(text: str) -> Path:
    return Path(text).expanduser().resolve()


def path_pattern(text: str) -> str:
    """Absolute, as a cluster's workers have another working folder."""
    return str(Path(text).expanduser().absolute())


def space_name(text: str) -> str:
    name = re.sub(r":res-0?2$", "", text)
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise argparse.ArgumentTypeError(
            f"must be a TemplateFlow name such as {settings.DEFAULT_SPACE}, not {text!r}"
        )
    return name


def analysis_name(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9+_-]{0,59}", text):
        raise argparse.ArgumentTypeError(
            f"must be up to 60 letters and digits, as in women, not {text!r}"
        )
    return text


def tract_source(text: str) -> str:
    return (
        text.lower()
        if text.lower() in (settings.HCP1065, settings.NO_TRACTS)
        else str(resolved_path(text))
    )


def named_map(text: str) -> tuple[str, str]:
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
        return super().__contains__(name) or not map_name_fault(str(name))


def diffusivity_bounds(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        bounds = [float(each) for each in values.split(":")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must look like axial=0.0006 or axial=0.0003:0.001, not {text!r}"
        ) from None
    return name, bounds * 2 if len(bounds) == 1 else bounds
