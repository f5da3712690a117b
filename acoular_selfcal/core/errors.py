"""The package's warning class."""


class SelfCalWarning(UserWarning):
    """A result is doubtful, or a channel needs attention.

    All of the package's warnings have this class, so that one filter silences them or turns them into errors. Those on
    a calibration repeat what its `findings` hold.

    Examples
    --------
    >>> import warnings
    >>> import acoular_selfcal as sc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter('error', sc.SelfCalWarning)  # stop at the first doubt
    """
