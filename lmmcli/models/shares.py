"""How the variance of a row, on average over the rows, divides among the covariance parameters."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import Fit


def contributions(fit: Fit) -> Array:
    """For each parameter in the user's terms, its part of the mean diagonal of V.

    Each part of V grows with the square of the response's unit. So by Euler's theorem it is the sum, over its
    parameters, of parameter times derivative times half the parameter's power of that unit.
    """
    model, theta = fit.model, fit.theta
    products = np.empty(model.size)
    for effect, part in zip(model.effects, model.G_parts):
        G, values = part.whole, theta[part.where]
        slopes = G.jacobian(values) @ effect.mean_squares()[G.rows, G.columns]
        if not part.structure.diagonal:  # the user's columns may be other combinations than the engine's
            to_user = effect.user_jacobian()
            values, slopes = to_user @ values, np.linalg.solve(to_user.T, slopes)
        products[part.where] = values * slopes
    in_R = ~fit.space.in_G
    products[in_R] = theta[in_R] * model.mean_R_slopes(theta)[in_R]
    return products * fit.space.degree / 2
