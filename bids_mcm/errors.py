"""Faults in what the user gave us, each with its exit code from the BIDS execution draft."""


class UserError(Exception):
    """A fault that the message explains in full, so no traceback is shown."""

    exit_code = 1


class InvalidDatasetError(UserError):
    exit_code = 16


class UnknownLevelError(UserError):
    exit_code = 17


class NothingSelectedError(UserError):
    exit_code = 18


class UsageError(UserError, ValueError):
    exit_code = 64


class DataError(UserError, ValueError):
    exit_code = 65


class MissingInputError(UserError):
    exit_code = 66


class CannotCreateError(UserError):
    exit_code = 73


class InputOutputError(UserError):
    exit_code = 74
