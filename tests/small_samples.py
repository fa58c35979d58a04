"""The limits of a prediction from its influences, written out from their definition."""

import numpy as np
from scipy import integrate, optimize, stats


def reach(influence, of_coef, factor=0.0):
    """How far a 95% interval lies from one estimate: below, which is negative, and above."""
    leverage = np.diag(of_coef @ np.linalg.solve(of_coef.T @ of_coef, of_coef.T)).clip(max=0.75)
    shares = influence**2 / (influence @ influence)
    df = min(2 / (shares @ shares - 1 / len(shares)), len(shares) - 1)
    wanted = stats.t.ppf(0.975, df) * np.sqrt(shares @ (1 - leverage) ** -2.0)

    def distance(end):
        return integrate.quad(lambda d: 1 / np.linalg.norm(influence + d * factor), 0, end)[0]

    far = 100 * np.linalg.norm(influence)
    return [optimize.brentq(lambda d, s=s: distance(d) - s * wanted, -far, far) for s in (-1, 1)]
