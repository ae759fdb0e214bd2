"""`LogisticRegression` and `LogisticRegressionCV`."""

from dataclasses import replace
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import get_scorer
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._backend import Array, on_host
from .._inputs import MatrixLike
from .._inputs.checks import as_count, as_levels
from .._inputs.workload import CROSS_VALIDATION, NEWTON
from .._measures import accuracy
from .._plot import draw_validation
from .._prepared import Fold, Levels
from .._result import Path
from .._validation import Validation
from ._base import warn_unless_optimal
from ._classifier import Classifier, Labelled, as_inverse_strength
from ._cross_validation import check_rule, folds_of, router_of


class LogisticRegression(Classifier):
    """Minimise C·Σ log(1 + exp(∓(xw + c))) + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2, for two classes."""

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        standardize: bool = False,
    ) -> None:
        self._store(locals())

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """y holds any two labels."""
        C, l1_ratio = as_inverse_strength(self.C), self._l1_ratio_of(self.l1_ratio)
        regression = self._labelled(X, y, sample_weight, NEWTON).regression.verbose(self.verbose)
        self.n_iter_ = np.array(
            [self._count(self._fit_at(regression, C, l1_ratio, self._warm_start()))], dtype=np.int32
        )
        return self


class _FoldPath(NamedTuple):
    """One entry for each C."""

    path: Path
    scores: Array
    n_iters: Array


class LogisticRegressionCV(Classifier):
    """`LogisticRegression` with C and the l1_ratio chosen by cross-validation, on stratified folds by default."""

    C_: Any
    l1_ratio_: Any
    scores_: Any
    # `groups` is the splitter's to ask for.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        *,
        Cs: ArrayLike = 10,
        l1_ratios: ArrayLike | None = "warn",
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = "warn",
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool | str = "warn",
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        self._store(locals())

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
        given: Any = None if isinstance(self.l1_ratios, str) and self.l1_ratios == "warn" else self.l1_ratios
        ratios = [self._l1_ratio_of(ratio) for ratio in ([None] if given is None else np.atleast_1d(given))]
        self.Cs_ = self._grid()
        data = self._labelled(X, y, sample_weight, CROSS_VALIDATION)
        folds = folds_of(
            self, data.X, data.labels, sample_weight=sample_weight, groups=on_host(groups, "groups"), **params
        )
        found = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, require="sharedmem")(
            delayed(self._fold_path)(data, fold, ratio) for fold in folds for ratio in ratios
        )
        warn_unless_optimal({status for each in found for status in each.path.statuses})

        # These have the axes fold, ratio and C.
        shape = len(folds), len(ratios), len(self.Cs_)
        scores, n_iters = (np.reshape([each[part] for each in found], shape) for part in (1, 2))
        fits = np.reshape([np.c_[each.path.coefs, each.path.intercepts] for each in found], (*shape, -1))
        C, l1_ratio = self._choose(data, scores, fits, np.array(ratios))
        self._describe(
            C, l1_ratio, ratios, given is not None, scores, fits if self.fit_intercept else fits[..., :-1], n_iters
        )
        return self

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, as_count(self.Cs, "Cs", 1))
        return np.array([as_inverse_strength(C, "Cs") for C in as_levels(self.Cs, "Cs")])

    def _fold_path(self, data: Labelled, fold: Fold, l1_ratio: float) -> _FoldPath:
        training, rows, weights = data.regression.split(fold)
        order, n_iters = np.argsort(self.Cs_, kind="stable"), list[int]()
        strengths, back = 1 / self.Cs_[order], np.argsort(order)
        levels = Levels(l1_ratio * strengths, None if l1_ratio == 1 else (1 - l1_ratio) * strengths)
        path = training.prepared.path(levels, training.options.restarted(), advance=n_iters.extend)
        path = replace(path, coefs=path.coefs[back], intercepts=path.intercepts[back])
        own = weights / data.class_weights[rows]
        scores = self._scores(data, path, rows, None if np.allclose(own, own[0]) else own)
        return _FoldPath(path, scores, np.maximum(n_iters, 1)[back])

    def _scores(self, data: Labelled, path: Path, rows: Array, weights: Array | None) -> Array:
        labels, prepared, scorer = data.labels[rows], data.regression.prepared, self._scorer()
        codes, keywords = (
            (labels == self.classes_[1]).astype(int),
            {} if weights is None else {"sample_weight": weights},
        )
        if scorer is None:
            return prepared.scores(path, rows, partial(accuracy, codes, weights=weights))
        if callable(self.scoring):  # it may look at X, or at the coefficients
            X, keywords = _safe_indexing(data.X, rows), keywords if _takes_weights(scorer) else {}
            fits = (_stand_in(self.classes_, *fit) for fit in zip(path.coefs, path.intercepts, strict=True))
            return np.array([scorer(fit, X, labels, **keywords) for fit in fits])
        score = partial(scorer, _on_log_odds(), y_true=codes, **keywords)
        return prepared.scores(path, rows, lambda log_odds: np.array([score(each[:, None]) for each in log_odds.T]))

    def _scorer(self) -> Any:
        """None for the accuracy."""
        return None if self.scoring in (None, "warn", "accuracy") else get_scorer(self.scoring)

    def _choose(self, data: Labelled, scores: Array, fits: Array, ratios: Array) -> tuple[float, float]:
        """Sets the coefficients, and returns C and the ratio. Among equal scores the first is taken."""
        folds, _, count = scores.shape
        ratio, place = divmod(int(scores.sum(axis=0).argmax()), count)
        order = np.argsort(self.Cs_, kind="stable")
        curve = Validation(
            1 / self.Cs_[order], -scores[:, ratio, order].T, np.count_nonzero(fits[:, ratio, order, :-1], axis=2).T
        )
        self._curve: tuple[Any, ...] = tuple(curve)
        self.C_1se_ = self.Cs_[order[curve.within_one_error]]
        place = int(order[curve.within_one_error]) if self.rule == "1se" else place
        if self.refit:
            self._fit_at(data.regression, self.Cs_[place], ratios[ratio], fits[:, ratio, place, :-1].mean(axis=0))
            return self.Cs_[place], ratios[ratio]
        best_ratios, places = np.divmod(scores.reshape(folds, -1).argmax(axis=1), count)
        mean = fits[np.arange(folds), best_ratios, places].mean(axis=0)
        self.coef_, self.intercept_ = mean[None, :-1], mean[-1:]
        return self.Cs_[places].mean(), ratios[best_ratios].mean()

    def _describe(self, C: float, l1_ratio: float, ratios: list[float], has_ratios: bool, *tables: Array) -> None:
        """In either of scikit-learn's layouts."""
        self.l1_ratios_ = np.array(ratios if has_ratios or not self.use_legacy_attributes else [None])
        if not self.use_legacy_attributes:
            self.C_, self.l1_ratio_, (self.scores_, paths, self.n_iter_) = float(C), float(l1_ratio), tables
            self.coefs_paths_: Any = paths[:, :, :, None, :]
            return
        scores, paths, n_iters = (table.swapaxes(1, 2) if has_ratios else table[:, 0] for table in tables)
        self.C_, self.l1_ratio_ = np.array([C]), np.array([l1_ratio if has_ratios or not self.refit else None])
        self.scores_, self.coefs_paths_, self.n_iter_ = (
            {self.classes_[1]: scores},
            {self.classes_[1]: paths},
            n_iters[None],
        )

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """By `scoring`."""
        if (scorer := self._scorer()) is None:
            return super().score(X, y, sample_weight)
        keywords = {} if sample_weight is None else {"sample_weight": sample_weight}
        if callable(self.scoring):
            return scorer(self, X, y, **keywords)
        codes = (np.asarray(y) == self.classes_[1]).astype(int)  # a named score does not know which word is positive
        return scorer(_on_log_odds(), self.decision_function(X)[:, None], codes, **keywords)

    def get_metadata_routing(self) -> MetadataRouter:
        return router_of(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw minus the held-out score against 1/C on matplotlib axes, and return them."""
        check_is_fitted(self)
        name = "accuracy" if self._scorer() is None else self.scoring if isinstance(self.scoring, str) else "score"
        return draw_validation(ax, Validation(*self._curve), "1 / C", f"{name}, negated")


def _on_log_odds() -> LogisticRegression:
    """Its one feature is the log-odds, and its classes are 0 and 1."""
    return _stand_in(np.arange(2), np.ones(1), 0.0)


def _stand_in(classes: Array, coef: Array, intercept: float) -> LogisticRegression:
    fit = LogisticRegression()
    fit.classes_, fit.coef_, fit.intercept_, fit.n_features_in_ = classes, coef[None], np.array([intercept]), len(coef)
    return fit


def _takes_weights(scorer: Any) -> bool:
    return "sample_weight" in signature(getattr(scorer, "_score_func", scorer)).parameters
