"""Choosing alpha, and l1_ratio, by cross-validation."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, column_or_1d

from .._backend import on_host
from .._inputs import MatrixLike
from .._inputs.workload import CROSS_VALIDATION
from .._plot import draw_validation
from .._prepared import Fold
from .._validation import Validation
from ._base import Linear, as_l1_ratio, warn_unless_optimal
from ._paths import alpha_grid, wanted_alphas


def check_rule(rule: Any) -> None:
    if rule not in ("min", "1se"):
        raise ValueError(f"rule must be 'min' or '1se', not {rule!r}")


def folds_of(estimator: Any, X: Any, y: np.ndarray, *, sample_weight: Any, groups: Any, **params: Any) -> list[Fold]:
    for_splitter = {} if groups is None else {"groups": groups}
    if sklearn.get_config()["enable_metadata_routing"]:
        for_splitter |= process_routing(estimator, "fit", sample_weight=sample_weight, **params).splitter.split
    elif params:
        raise ValueError(f"Passing {', '.join(params)} to fit is only supported if enable_metadata_routing=True")
    elif groups is not None and estimator.cv is None:
        raise ValueError(
            "the default cv takes no groups: pass one that does, such as cv=GroupKFold(). Passing groups on to "
            "other objects is only supported if enable_metadata_routing=True"
        )
    rows = X if hasattr(X, "__getitem__") else np.empty((len(y), 0))  # an operator has no entries to read
    return [
        Fold(on_host(train, "cv"), on_host(test, "cv"))
        for train, test in check_cv(estimator.cv, y, classifier=is_classifier(estimator)).split(rows, y, **for_splitter)
    ]


def router_of(estimator: Any) -> MetadataRouter:
    to_splitter, cv = MethodMapping().add(caller="fit", callee="split"), estimator.cv
    router = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    return router.add(splitter=cv if hasattr(cv, "split") else check_cv(None), method_mapping=to_splitter)


class CrossValidated(Linear):
    #: For estimators that were stored before they had this parameter.
    rule = "min"
    _chooses_l1_ratio: ClassVar[bool]
    # `groups` is the splitter's to ask for. Unless it does, groups that are meant for an outer one pass by.
    __metadata_request__fit: ClassVar = {"groups": False}

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """`groups` goes to the splitter `cv`. So do `params`, under scikit-learn's metadata routing."""
        check_rule(self.rule)
        ratios, alphas = (
            [as_l1_ratio(ratio) for ratio in np.atleast_1d(self.l1_ratio)],
            wanted_alphas(self.alphas, self.n_alphas),
        )
        matrix, targets = self._validated(X, y)
        if targets.ndim == 2 and targets.shape[1] > 1:
            raise ValueError(f"{type(self).__name__} takes one target; for several, wrap it in MultiOutputRegressor")
        target = column_or_1d(targets, warn=True)
        regression = self._regression(matrix, target, sample_weight, CROSS_VALIDATION)
        folds = folds_of(self, matrix, target, sample_weight=sample_weight, groups=on_host(groups, "groups"), **params)
        grids = np.array([alpha_grid(regression, alphas, self.eps, ratio) for ratio in ratios])

        # Threads, as in scikit-learn: the work is in BLAS, and X is shared instead of sent.
        held_out = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, require="sharedmem")(
            delayed(regression.held_out)(fold, grid, ratio)
            for ratio, grid in zip(ratios, grids, strict=True)
            for fold in folds
        )
        warn_unless_optimal(set().union(*(outcome.statuses for outcome in held_out)))
        curves = [Validation.of(grid, held_out[k * len(folds) : (k + 1) * len(folds)]) for k, grid in enumerate(grids)]
        chosen = int(np.argmin([curve.means[curve.best] for curve in curves]))

        curve = curves[chosen]
        self._curve: tuple[Any, ...] = tuple(curve)  # as plain arrays, so that a pickle names no private class
        self.mse_path_ = np.squeeze([curve.errors for curve in curves])
        self.alphas_ = grids if len(ratios) > 1 and isinstance(alphas, Integral) else grids[0]
        self.alpha_1se_ = curve.alphas[curve.within_one_error]
        self.alpha_ = self.alpha_1se_ if self.rule == "1se" else curve.alphas[curve.best]
        if self._chooses_l1_ratio:
            self.l1_ratio_ = ratios[chosen]
        self._fit_targets(regression, target, float(self.alpha_), ratios[chosen])
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        return router_of(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out error against alpha on matplotlib axes, and return them. Both rules' choices are marked."""
        check_is_fitted(self)
        return draw_validation(ax, Validation(*self._curve), "alpha")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_curve" in state and "alpha_1se_" not in state:  # stored before there was such a rule
            curve = Validation(*self._curve)
            self.alpha_1se_ = curve.alphas[curve.within_one_error]
