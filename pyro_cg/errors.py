"""The exceptions and warnings that the package raises on purpose."""


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message gives the cause and the remedy."""


class SolverError(RuntimeError):
    """A mesh or a solution failed its own checks."""


class InputWarning(UserWarning):
    """The input was usable, but not as given: the message says what was done."""


class ExtrapolationWarning(UserWarning):
    """A medium lies far outside the range that a model was trained on."""


class ConvergenceWarning(UserWarning):
    """Training reached its iteration limit before the ELBO levelled off."""
