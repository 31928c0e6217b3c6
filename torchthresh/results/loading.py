"""`load_fit`"""

import json
import math
from typing import Any

import numpy as np

from torchthresh.inference.diagnose import Estimate
from torchthresh.inference.optimise.objective import Objective
from torchthresh.io.text import PathLike, about, decode, read_bytes
from torchthresh.messages import FitWarning, collected, warn, warn_again
from torchthresh.models.recipes import spec_from_recipe
from torchthresh.results.fit import Fit
from torchthresh.results.saving import FORMAT, SUBMODEL, VERSION
from torchthresh.tree import Tree

_MOST_DRIFT = 0.02


def load_fit(path: PathLike) -> Fit:
    """Read what `Fit.save` wrote, onto the CPU. The fit's warnings are given again."""
    with about(path):
        try:
            saved = json.loads(decode(read_bytes(path)))
        except json.JSONDecodeError as error:
            raise ValueError(f"It is not JSON, or is cut short ({error}).") from None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise ValueError("It is not a saved fit. Fit.save writes one, and so does fit --save.")
        if saved.get("format_version") != VERSION:
            raise ValueError(f"It has format version {saved.get('format_version')}. Upgrade torchthresh to read it.")
        try:
            fit = _restored(saved)
        except (LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(f"The saved fit is damaged ({type(error).__name__}: {error}).") from error
        warn_again(fit.warnings)
        with collected():
            now = Objective.of(fit.spec).value(fit.mle.point)
        if not abs(now - fit.log_likelihood) < _MOST_DRIFT:
            warn(
                f"The saved log-likelihood is {fit.log_likelihood:.4f}, but the saved data and estimates now give "
                f"{now:.4f}. The file has been changed, or the model corrected since. Fit it again.",
                FitWarning,
            )
    return fit


def _restored(saved: dict[str, Any]) -> Fit:
    inputs, free, on_bound = saved["inputs"], saved["free"], tuple(saved["on_bound"])
    spec = spec_from_recipe(saved["model"], Tree(**saved["tree"]), inputs)
    point = spec.parameters.point_of(dict(zip(free["names"], free["values"], strict=True)))
    order = [free["names"].index(name) for name in spec.parameters.names]
    covariance = np.array(free["covariance"], dtype=np.float64)[np.ix_(order, order)]
    submodels = {name.removeprefix(SUBMODEL): value for name, value in inputs.items() if name.startswith(SUBMODEL)}
    mle = Estimate(spec, point, saved["log_likelihood"], covariance, on_bound, saved["converged"], submodels)
    return Fit(
        model=saved["model"],
        params=saved["params"],
        std_errors=_with_nan(saved["std_errors"]),
        log_likelihood=saved["log_likelihood"],
        num_params=saved["num_params"],
        num_observed=saved["num_observed"],
        converged=saved["converged"],
        on_bound=on_bound,
        distribution=spec.distribution(mle.values()),
        mle=mle,
        warnings=tuple(map(tuple, saved["warnings"])),
        num_starts=saved.get("num_starts"),
        num_agreeing=saved.get("num_agreeing"),
        states=None if saved["states"] is None else tuple(saved["states"]),
        noise_tests=tuple(saved.get("noise_tests", ())),
    )


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_nan(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_nan(each) for each in value]
    return math.nan if value is None else value
