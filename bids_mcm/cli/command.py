"""Run the command: parse its arguments, run the chosen level, and turn errors into exit codes."""

import argparse
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import Any

from bids_mcm.cli.console import logging_to_console, show_progress
from bids_mcm.cli.idle_options import warn_of_idle_options
from bids_mcm.cli.parser import build_parser, to_options
from bids_mcm.utils.errors import DataError, InputOutputError, UnknownLevelError, UserError
from bids_mcm.utils.settings import LEVELS

log = logging.getLogger(__name__)

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Stopped(BaseException):
    """Raised on Ctrl-C or SIGTERM, so that temporary files are deleted on the way out."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in this process.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default those of the process.

    Returns
    -------
    int
        The exit code: 0, or that of the `UserError` that was printed.
    """
    try:
        parser = build_parser()
        arguments = parser.parse_args(argv)
        level = logging.DEBUG if arguments.verbose else logging.INFO
        with logging_to_console(logging.WARNING if arguments.quiet else level):
            return _run(parser, arguments)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        return InputOutputError.exit_code


def _run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> int:
    """Run the participant or group level that the command asks for, and return the exit code."""
    if arguments.level not in LEVELS:
        raise UnknownLevelError(
            f"The level must be {' or '.join(LEVELS)}, not {arguments.level!r}."
        )
    options = to_options(arguments)
    warn_of_idle_options(parser, arguments)
    started = time.monotonic()
    from bids_mcm.utils.compute.runner import Runner, no_progress

    if arguments.level == "group" and options.rank_models:
        from bids_mcm.pipeline.ranking import run_group_ranking as run_level
    elif arguments.level == "group":
        from bids_mcm.pipeline.group.workflow import run_group as run_level
    elif options.rank_models:
        from bids_mcm.pipeline.ranking import run_rankings as run_level
    else:
        from bids_mcm.pipeline.participant.workflow import run_participants as run_level

    runner = Runner(options.nprocs, progress=no_progress if arguments.quiet else show_progress)
    if options.scheduler:
        from bids_mcm.utils.compute.cluster import on_cluster

        with on_cluster(options.scheduler, runner) as runner:
            summary = run_level(options, runner)
    else:
        summary = run_level(options, runner)
    if summary.lines:
        log.info(
            "\nFinished in %.1f s.\n  %s", time.monotonic() - started, "\n  ".join(summary.lines)
        )
        log.info("Results are in %s", options.output_dir)
    if reports := summary.reports:
        log.info(
            "Open %s%s",
            reports[0],
            (f" and {len(reports) - 1} more report(s) beside it" if len(reports) > 1 else ""),
        )
    if summary.index and arguments.level == "participant":
        log.info("%s lists the quality of every run.", summary.index)
    if summary.findings:
        log.info("\n%s", "\n".join(summary.findings))
    for name, error in summary.faults.items():
        log.error("%s: %s", name, error)
    codes = {error.exit_code for error in summary.faults.values()}
    return DataError.exit_code if DataError.exit_code in codes else max(codes, default=0)


def entry_point() -> None:
    """Run the command as a process of its own, with its threads and signals set up."""
    # We spread the work ourselves. BLAS would start a thread for each of the host's cores.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    # ANTs' .h5 transforms are only read, which must also work where files cannot be locked.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

    def stop(number: int, frame: Any) -> None:
        raise _Stopped(number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    # Most objects are made by imports and live to the end, so collecting them, or tearing them
    # down, is wasted.
    gc.set_threshold(100_000, 50, 100)
    # Back from a kernel, a thread would wait 5 ms for the interpreter, longer than most take.
    sys.setswitchinterval(2e-4)
    try:
        code = main()
        gc.freeze()
        sys.exit(code)
    except _Stopped as stopped:
        print(
            "\nStopped. Finished runs are kept, and the same command resumes.",
            file=sys.stderr,
            flush=True,
        )
        # Without waiting for threads that are still fitting or compiling.
        os._exit(128 + stopped.args[0])
