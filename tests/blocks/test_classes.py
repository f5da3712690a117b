"""What holds for every public Traits class."""

import pickle

import numpy as np
import pytest
from traits.api import HasTraits, TraitError

import acoular_selfcal as sc

CLASSES = [
    value
    for value in (getattr(sc, name) for name in sc.__all__)
    if isinstance(value, type) and issubclass(value, HasTraits)
]
CLASSES.remove(sc.AngularSector)
OTHER_VALUES = [
    True,
    False,
    3,
    0.25,
    'pxyz',
    'component',
    'm/s',
    'physical',
    'true location',
    'float32',
    [2],
    np.ones((3, 1)),
]
# Settings that change no result.
NOT_IN_DIGEST = {'cached', 'progress'}


@pytest.mark.parametrize('kind', CLASSES, ids=lambda kind: kind.__name__)
def test_its_digest_is_stable_and_follows_every_plain_setting(kind):
    digest = kind().digest
    assert isinstance(digest, str) and digest == kind().digest == pickle.loads(pickle.dumps(kind())).digest
    assert all(digest != other().digest for other in CLASSES if other is not kind)
    for name in kind().trait_names(type='trait', transient=None):
        if name.startswith('_') or name in NOT_IN_DIGEST:
            continue
        for value in OTHER_VALUES:
            block = kind()
            old, _ = getattr(block, name), block.digest
            try:
                setattr(block, name, value)
            except TraitError:
                continue
            if not np.array_equal(old, getattr(block, name)):
                assert block.digest != digest, name
                break
