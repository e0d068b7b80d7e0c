"""The draws from which a figure takes its bands."""

import xarray as xr

from seqzoo.inference.draws import Draws, draws_group
from seqzoo.inference.results import Fit

_MAX_DRAWS = 1000


def band_draws(
    fit: Fit, bootstrap: xr.DataTree | None, posterior: xr.DataTree | None
) -> Draws | None:
    """Give evenly spaced draws of the posterior, or else of the bootstrap, or else none."""
    source = "bootstrap" if posterior is None else "posterior"
    result = bootstrap if posterior is None else posterior
    if result is None:
        return None
    layout = fit.model.layout(fit.data)
    return Draws(source, layout.draws(draws_group(fit, result, source), _MAX_DRAWS))
