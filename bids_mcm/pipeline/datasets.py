"""Open the input and output datasets, and find the stored fits that a group can be made of."""

import logging
from collections.abc import Mapping, Sequence

from bids_mcm.fitting.models.identify import model_label
from bids_mcm.io.derivatives import open_output, refuse_inside
from bids_mcm.io.discovery import Found, find_runs
from bids_mcm.io.lesions import unused_lesion_files
from bids_mcm.io.runs import Run
from bids_mcm.io.validator import validate
from bids_mcm.pipeline.participant.steps.fit import can_be_built_on
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.fit_record import analyses_of_source
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import differences
from bids_mcm.pipeline.store.rereading import READER, misreading
from bids_mcm.pipeline.store.step import Job, holding
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import (
    DataError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
    UserError,
)
from bids_mcm.utils.plain import changed
from bids_mcm.utils.settings import FitSettings, Options

log = logging.getLogger(__name__)

# These say how to read a file, and may rightly differ between participants.
READING = ("b0_threshold", "bvec_convention", "bval_scaling")


def open_datasets(options: Options, validating: bool = False) -> Found:
    """Find the selected runs, and create the output dataset or bring it up to date.

    Parameters
    ----------
    options : Options
        The command.
    validating : bool
        Whether to run the BIDS validator on a raw dataset, unless the command skips it.

    Returns
    -------
    Found
        The runs, their datasets, and the faults of the runs that cannot be read.
    """
    query = options.query
    inputs = [path for path in (query.bids_dir, query.derivatives) if path and path.is_dir()]
    refuse_inside(options.output_dir, inputs)
    if query.database_dir and not any(query.database_dir.glob("*.sqlite")):
        refuse_inside(query.database_dir, inputs)
    found = find_runs(query, options.read)
    if not found.runs and not found.faults:
        raise NothingSelectedError(
            f"No selected run of {query.bids_dir} has a diffusion-weighted volume."
        )
    open_output(options.output_dir, found.datasets)
    if (options.output_dir / "group").is_dir():
        from bids_mcm.pipeline.store.unused_columns import remove_unused_columns  # slow to import

        remove_unused_columns(options.output_dir, found.datasets[0].root)
    if validating and query.validate and found.runs and not found.datasets[0].is_derivative:
        validate(found.datasets[0].root, {run.subject for run in found.runs})
    return found


def output_names(entities: Mapping[str, str], options: Options) -> Names:
    """Return the output names of the run with these BIDS entities, for the command's model."""
    return Names(options.output_dir, entities, model_label(options.fit), options.fit.selection)


def stored_fit(run: Run, options: Options) -> StoredFit:
    """Return a handle on a run's fit by the command's model and selection.

    It need not exist yet.
    """
    names = output_names(run.entities, options)
    return StoredFit(run, names, options.read.grad_dev, options.lesions, options.lesion_space)


def comparable_fits(found: Found, options: Options) -> list[StoredFit]:
    """Return the finished, up-to-date fits that a group analysis can use, and warn of the others.

    It raises an error if none is left, or if the fits differ in their settings or their algorithm.
    """
    fits = []
    missing = {name: str(error) for name, error in found.faults.items()}
    for fit in (stored_fit(run, options) for run in found.runs):
        try:
            fit.check()
            flaw = misreading(fit.notes.reader, None, fit.series, Job(Runner(), options.mem_mb))
            if flaw:
                raise DataError(flaw)
            if fit.notes.reader != READER:  # so that the next command need not read it again
                with holding(fit.names.lock):
                    fit.record.amend(changed(fit.notes, reader=READER))
            fits.append(fit)
        except UserError as error:
            missing[fit.run.name] = str(error).rstrip(".")
    listed = "; ".join(f"{name} ({reason})" for name, reason in missing.items())
    if not fits:
        raise MissingInputError(
            f"{options.output_dir} has no usable participant result for --model "
            f"{options.fit.model} and --selection {options.fit.selection}: {listed}. Run the "
            f"participant level first{_other_analyses(found, options)}."
        )
    if missing:
        log.warning(
            "Left out, because they have no current participant result: %s. Run the participant "
            "level for them.",
            listed,
        )
    _check_settings(fits, options.fit)
    _check_algorithms(fits)
    return fits


def _other_analyses(found: Found, options: Options) -> str:
    """Suggest the --model and --selection of other stored fits, as the end of an error message."""
    given = set()
    for fit in (stored_fit(run, options) for run in found.runs):
        for names in (names for names, _ in analyses_of_source(fit.names) if names != fit.names):
            settings = StoredFit(fit.run, names).settings
            given.add(f"--model {settings.model} --selection {settings.selection}")
    return "".join(f", or give {each}" for each in sorted(given))


def unlike_settings(first: Mapping[str, object], second: Mapping[str, object]) -> list[str]:
    """List the settings in which two fits differ, and which make them unfit for one group.

    The model and the options that only say how to read a file are ignored.
    """
    return [name for name in differences(first, second) if name not in (*READING, "model")]


def check_lesions(fits: Sequence[StoredFit], pattern: str | None, whole_study: bool = True) -> None:
    """Check --lesions, so that a mistyped path does not pass for a study without lesions.

    A job for one participant (`whole_study` is false) may rightly find no mask, so it only warns if
    the path has a placeholder.
    """
    if pattern and fits and not any(fit.lesion_file for fit in fits):
        text = f"--lesions names no file that exists, such as {fits[0].run.user_file(pattern)}."
        if whole_study or "{" not in pattern:
            raise MissingInputError(text)
        log.warning("%s", text)
    if pattern and "{subject}" not in pattern and len({fit.run.subject for fit in fits}) > 1:
        raise UsageError(
            "--lesions needs {subject} in its path, as each participant has a lesion of their own."
        )
    for fit in () if pattern else fits:
        if unused := unused_lesion_files(fit.run.parts[0]):
            log.warning(
                "%s: %s is not used, as a run takes one lesion mask, in a space that is known. "
                "Join the masks into one, and name it with --lesions and --lesion-space.",
                fit.run.name,
                " and ".join(file.name for file in unused),
            )
    if files := [fit.lesion_file.name for fit in fits if fit.lesion_file]:
        log.info("%d of %d run(s) have a lesion mask, such as %s.", len(files), len(fits), files[0])


def _check_settings(fits: Sequence[StoredFit], asked: FitSettings) -> None:
    """Raise DataError if a group's fits were made with different settings, or not those `asked`
    for.
    """
    first = fits[0]
    used = fits[0].made_from.settings

    def unlike(fit: StoredFit) -> list[str]:
        return unlike_settings(used, fit.made_from.settings)

    if odd := [f"{fit.run.name} ({', '.join(unlike(fit))})" for fit in fits if unlike(fit)]:
        raise DataError(
            f"These were fitted with other settings than {first.run.name}: {'; '.join(odd)}. Fit "
            "all with the same settings, or leave them out."
        )
    default = vars(FitSettings())
    ignored = [
        name
        for name, value in vars(asked).items()
        if name != "model" and value not in (default[name], used.get(name))
    ]
    if ignored:
        raise DataError(
            f"{first.run.name} was not fitted with the {', '.join(ignored)} given. Run the "
            "participant level with it first."
        )


def _check_algorithms(fits: Sequence[StoredFit]) -> None:
    """Raise DataError if a group mixes fits of an older and the current algorithm.

    If all are older, they are still comparable, and only a warning is given.
    """
    older = [fit for fit in fits if not can_be_built_on(fit)]
    if 0 < len(older) < len(fits):
        raise DataError(
            f"{', '.join(fit.run.name for fit in older)} were fitted with an older algorithm, and "
            "the runs of a group must share one. Run the participant level again, which fits "
            "only those."
        )
    if older:
        log.warning(
            "The fits come from an older algorithm (bids_mcm %s). They are compared as they are, "
            "each by its own calibration, and get no new bootstrap. Run the participant level "
            "again to bring them up to date.",
            " and ".join(sorted({fit.entry.version for fit in older})),
        )
