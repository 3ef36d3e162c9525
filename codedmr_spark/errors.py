"""The errors that users meet. Each message names the cause and the remedy."""


class CodedError(Exception):
    """Something that the user can put right. The `codedmr` command prints it without a stack trace."""


class SettingsError(CodedError, ValueError):
    """A setting, flag or value that cannot work."""


class ShuffleError(CodedError, RuntimeError):
    """A shuffle that cannot give the right answer, or that fell back under `strict`."""


class Stopped(KeyboardInterrupt):
    """A command was told to end by the signal of this number."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number
