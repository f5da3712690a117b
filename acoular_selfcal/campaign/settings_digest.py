"""What an estimator adds to the digest of a recipe. It must stay the same in later releases, or no campaign resumes."""

from hashlib import blake2b
from typing import Any

from ..blocks.estimators import Estimator

#: Settings that came after the first release, with their defaults. They count only once a user changes them.
_ADDED_SETTINGS = {'direct_sound': None, 'position_tolerance': None}


def lasting_digest(estimator: Estimator) -> str:
    """Return the estimator's digest as the first release would give it, unless a newer setting is in use."""
    if estimator.digest != _digest(estimator.settings):
        # A user's subclass has a digest of its own, which may cover more than its settings.
        return str(estimator.digest)
    return _digest(_without_added_defaults(estimator.settings))


def _digest(settings: dict[str, Any]) -> str:
    return '_' + blake2b(repr(settings).encode(), digest_size=16).hexdigest()


def _without_added_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _without_added_defaults(value) if isinstance(value, dict) else value
        for name, value in settings.items()
        if (name, value) not in _ADDED_SETTINGS.items()
    }
