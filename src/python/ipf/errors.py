"""The exceptions and the warning."""


class InputError(ValueError):
    """The problem or its data are at fault. The message says where, and how to mend it."""


class RunError(RuntimeError):
    """The input was fine, but the job could not go on."""


class IpfWarning(UserWarning):
    """Something that may make a result wrong, or is probably a slip."""
