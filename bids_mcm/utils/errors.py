"""Faults in what the user gave us, each with its exit code from the BIDS execution draft."""


class UserError(Exception):
    """A fault that the message explains in full, so no traceback is shown."""

    exit_code = 1


class InvalidDatasetError(UserError):
    """Not a BIDS dataset."""

    exit_code = 16


class UnknownLevelError(UserError):
    """Unknown analysis level."""

    exit_code = 17


class NothingSelectedError(UserError):
    """No run was selected."""

    exit_code = 18


class UsageError(UserError, ValueError):
    """Wrong usage."""

    exit_code = 64


class DataError(UserError, ValueError):
    """Bad data in some run."""

    exit_code = 65


class MissingInputError(UserError):
    """An input is missing."""

    exit_code = 66


class ReportError(UserError):
    """A report could not be drawn."""

    exit_code = 70


class CannotCreateError(UserError):
    """The output cannot be created."""

    exit_code = 73


class InputOutputError(UserError):
    """Input or output failed."""

    exit_code = 74
