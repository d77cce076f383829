"""Keep a command from replacing finished work because an option was forgotten."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.errors import CannotCreateError
from bids_mcm.utils.plain import Plain, to_json
from bids_mcm.utils.settings import EXPORTS, HCP1065, FitSettings, Options, ReadSettings

log = logging.getLogger(__name__)

# The steps that users ask for on top of a fit, as shell patterns, and the option for each.
_OPTION_OF_STEP = {kind: f"--export {kind}" for kind in EXPORTS} | {
    "tracts": "--tracts",
    "bootstrap": "--bootstrap",
    "map-*": "--maps",
}
_DEFAULTS = to_json(asdict(FitSettings()) | ReadSettings().choices)
_PREPROCESSING = ("preprocess", "denoiser")


def refuse_to_replace_fit(fit: StoredFit, options: Options) -> None:
    """Raise an error if a forgotten option would make this command refit a finished run.

    Other preprocessing needs --force, unless the stored fit is of the raw scan and nothing was
    built on it. Any other option that was given then and is left out now needs --force if
    something was built on the fit, or is to be built on it now.

    Parameters
    ----------
    fit : StoredFit
        The run, which need not have been fitted yet.
    options : Options
        The present command.

    Raises
    ------
    CannotCreateError
        With the options to repeat.
    """
    entry = fit.record.entry()
    if options.force or not (entry and entry.finished):
        return
    stored = _DEFAULTS | fit.made_from.settings
    asked = to_json(asdict(options.fit) | options.read.choices)
    built = _built_on(fit)
    builds = options.exports or options.tracts or options.bootstrap or options.output_spaces
    left_out = _left_out(fit, stored, asked, options)
    has_other_preprocessing = any(stored[name] != asked[name] for name in _PREPROCESSING)
    if has_other_preprocessing and stored["preprocess"]:
        preprocessing = [
            _as_option(name, stored[name])
            for name in _PREPROCESSING
            if stored[name] != _DEFAULTS[name]
        ]
        given = " ".join(dict.fromkeys(preprocessing + left_out))
        cause, remedy = f"with {given}", f"Repeat {given}"
    elif has_other_preprocessing and built:
        cause, remedy = "without --preprocess", "Leave out --preprocess"
    elif left_out and (built or builds or options.maps):
        cause, remedy = f"with {' '.join(left_out)}", f"Repeat {' '.join(left_out)}"
    else:
        return
    loss = f", and remove the results of {', '.join(built)}" if built else ""
    raise CannotCreateError(
        f"it was fitted {cause}, so this command would fit it again{loss}. {remedy} to keep the "
        "finished work, or give --force to replace it."
    )


def refuse_to_replace_tracts(fit: StoredFit, options: Options, places_tracts: bool) -> None:
    """Stop a command that would replace a run's tracts because --lesions or --tracts is left out.

    Parameters
    ----------
    fit : StoredFit
        A run that the command is about to register, or to place tracts in.
    options : Options
        The present command.
    places_tracts : bool
        Whether the command writes the run's own tracts, which the group level does not.

    Raises
    ------
    CannotCreateError
        With the option to repeat.
    """
    from bids_mcm.io.bundles import source_digest  # slow to import

    entry = _record(fit, "tracts").entry()
    if options.force or not (entry and entry.finished):
        return
    if entry.made_from.get("the lesion") and not (options.lesions or fit.lesion_file):
        option = "--lesions FILE"
    elif (
        places_tracts
        and not options.tracts
        and entry.made_from["the bundles"] != source_digest(HCP1065)
    ):
        option = "--tracts FOLDER"
    else:
        return
    raise CannotCreateError(
        f"The tracts of {fit.run.name} were made with {option}, and this command would remove "
        "them. Repeat that option to keep them, or give --force to replace them."
    )


@contextmanager
def naming_what_is_removed(fit: StoredFit) -> Iterator[None]:
    """Warn, after the work within, of any exports, tracts or maps that it deleted and did not
    remake.

    Such results are deleted when the fit or registration behind them is replaced.
    """
    before = _built_on(fit)
    try:
        yield
    finally:
        remaining = _built_on(fit)
        if removed := [option for option in before if option not in remaining]:
            log.warning(
                "%s: the results of %s were removed, because what they were made from has "
                "changed. Give those options again to get new ones.",
                fit.run.name,
                ", ".join(removed),
                extra={"journal": False},
            )


def _record(fit: StoredFit, step: str) -> Record[Plain]:
    """Return the JSON record of a processing step that was run on this fit, such as "tracts"."""
    return Record(fit.names.root, fit.names.record(step), Plain)


def _built_on(fit: StoredFit) -> list[str]:
    """List the options, such as "--export fod", whose results are stored on top of this fit."""
    patterns = {option: fit.names.record(step) for step, option in _OPTION_OF_STEP.items()}
    return [option for option, path in patterns.items() if any(path.parent.glob(path.name))]


def _left_out(
    fit: StoredFit, stored: Mapping[str, Any], asked: Mapping[str, Any], options: Options
) -> list[str]:
    """List the options that a stored fit was made with and that the present command omits.

    They are spelled as on the command line, so that an error can tell the user what to repeat.
    """
    settings = [
        _as_option(name, stored[name])
        for name, default in _DEFAULTS.items()
        if name != "model" and stored[name] != default == asked[name]
    ]
    inputs = fit.made_from.inputs
    part = fit.run.parts[0]
    is_file_left_out = {
        "--mask": inputs.get("the mask") and not (options.read.mask or part.mask),
        "--roi": inputs.get("the region") and not options.read.roi,
        "--grad-dev": fit.notes.grad_dev and not options.read.grad_dev,
        "--calibration": fit.made_from.calibration and not options.calibration,
    }
    return settings + [f"{flag} FILE" for flag, is_left in is_file_left_out.items() if is_left]


def _as_option(name: str, value: Any) -> str:
    """Spell a setting as the command-line option that gives it, such as "--max-fascicles 2"."""
    if name == "neighbours":
        return "--no-neighbours"
    if name == "diffusivities":
        bounds = (f"{each}={low:g}:{high:g}" for each, (low, high) in value.items())
        return f"--diffusivity {' '.join(bounds)}"
    values: Sequence[Any] = value if isinstance(value, list) else [value]
    return f"--{name.replace('_', '-')} {' '.join(map(str, values))}"
