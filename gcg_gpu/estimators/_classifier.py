"""What the two logistic estimators share: labels, class weights, scikit-learn's ways to name a penalty, predictions."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._backend import CPU, Array, on_host
from .._inputs import MatrixLike
from .._inputs.checks import as_number, as_weights
from .._inputs.workload import Workload
from .._prepared import Observations, Regression
from ._base import Estimator, as_l1_ratio, gap_of, warn_unless_optimal

_SOLVERS = "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"
_RATIO_OF_PENALTY = {"l1": 1.0, "l2": 0.0, None: 0.0}


class Labelled(NamedTuple):
    regression: Regression
    X: Any
    labels: np.ndarray
    #: One a row.
    class_weights: np.ndarray


def as_inverse_strength(value: Any, name: str = "C") -> float:
    if (C := as_number(value, name, finite=False)) == 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return C


class Classifier(ClassifierMixin, Estimator):
    classes_: np.ndarray

    def _l1_ratio_of(self, given: Any) -> float:
        """`penalty` is scikit-learn's older way, and goes before the ratio."""
        if self.penalty in ("deprecated", "elasticnet"):
            return as_l1_ratio(0.0 if given is None and self.penalty == "deprecated" else given)
        if self.penalty not in _RATIO_OF_PENALTY:
            raise ValueError(f"penalty must be 'l1', 'l2', 'elasticnet' or None, not {self.penalty!r}")
        return _RATIO_OF_PENALTY[self.penalty]

    def _labelled(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, workload: Workload) -> Labelled:
        if self.solver not in _SOLVERS:
            raise ValueError(f"solver must be one of scikit-learn's, {', '.join(_SOLVERS)}, not {self.solver!r}")
        check_random_state(self.random_state)
        matrix, labels = self._validated(X, y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes; wrap this estimator in "
                "sklearn.multiclass.OneVsRestClassifier"
            )
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_.tolist()[0]!r}; at least 2 classes are needed")
        weights, of_rows = as_weights(sample_weight, len(labels), CPU), np.ones(len(labels))
        if self.class_weight is not None:
            of_rows = self._class_weights(labels, codes, weights)[codes]
            weights = of_rows if weights is None else weights * of_rows
        observations = Observations(codes, weights, loss="logistic")
        return Labelled(self._prepare(matrix, observations, workload, self.lower), matrix, labels, of_rows)

    def _class_weights(self, labels: np.ndarray, codes: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            return totals.mean() / np.where(totals > 0, totals, 1)
        return compute_class_weight(self.class_weight, classes=self.classes_, y=labels)

    def _fit_at(self, regression: Regression, C: float, l1_ratio: float, x0: Array | None) -> int:
        """Returns its iterations."""
        alpha = 0.0 if self.penalty is None or math.isinf(C) else 1 / (C * regression.prepared.total_weight())
        result = regression.fit(alpha, l1_ratio, x0)
        warn_unless_optimal({result.status})
        self.coef_, self.intercept_ = result.x[None], np.array([result.intercept or 0.0], dtype=result.x.dtype)
        self.dual_gap_ = gap_of(result) / regression.prepared.total_weight()
        return result.n_iter

    def decision_function(self, X: MatrixLike) -> Array:
        """The log-odds of `classes_[1]`, in the array library of X."""
        return self._of_scores(X)

    def predict_log_proba(self, X: MatrixLike) -> Array:
        return self._of_scores(X, _log_probabilities)

    def predict_proba(self, X: MatrixLike) -> Array:
        """One column for each of `classes_`."""
        return self._of_scores(X, lambda xp, scores: xp.exp(_log_probabilities(xp, scores)))

    def predict(self, X: MatrixLike) -> Array:
        """Labels that are numbers come in the array library of X, and others as a NumPy array."""
        if hasattr(self, "classes_") and self.classes_.dtype.kind in "biuf":
            return self._of_scores(X, lambda xp, scores: xp.where(scores > 0, *self.classes_[::-1]))
        is_second = np.asarray(on_host(self.decision_function(X), "X")) > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy."""
        y, predicted, weights = (on_host(part, "y") for part in (y, self.predict(X), sample_weight))
        return accuracy_score(y, predicted, sample_weight=weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _log_probabilities(xp: Any, scores: Array) -> Array:
    return -xp.logaddexp(0, xp.stack([scores, -scores], axis=1))
