"""How much of a recording the model leaves unexplained."""

import numpy as np

from ..arrays import power, ratio
from .state import Fit


def unexplained_share(fit: Fit) -> float:
    """Return the median share of the cross-spectra that neither the model nor sampling explains.

    It is taken in plain least squares, which the noise level does not sway.
    """
    shares = []
    for index, band in enumerate(fit.bands):
        own = np.zeros(len(band.bins))
        for rows, model in fit.models(index):
            scale = 1 / band.levels[rows]
            scale = scale[:, :, None] * scale[:, None] * (1 - np.eye(model.size))
            left, total = ((power(matrix) * scale).sum(axis=(1, 2)) for matrix in (model.csm - model.matrix, model.csm))
            chance = ratio(model.size**2, band.averages[rows])
            own[rows] = ratio((left - chance).clip(0), total).clip(0, 1) * (band.averages[rows] > 0)
        shares.append(own)
    medians = [
        np.median(own[band.averages > 0]) for own, band in zip(shares, fit.bands, strict=True) if band.averages.any()
    ]
    return float(np.median(medians))
