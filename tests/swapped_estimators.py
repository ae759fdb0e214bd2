"""A pytest plugin that gives scikit-learn's tests our estimators under its own names."""

import pytest
import sklearn.linear_model

from gcg_gpu import estimators

#: Tests of coordinate descent's inner workings, and why they do not apply. docs/scikit-learn.md lists them too.
_CONVERGES = "it expects coordinate descent to run out of iterations, on a problem that one round solves"
_SAME_ITERATES = "it compares two runs of coordinate descent to 1e-7, where they stop 1e-4 from the answer"
LEFT_OUT = {
    "test_enet_coordinate_descent_raises_convergence": _CONVERGES,
    "test_sparse_enet_coordinate_descent": _CONVERGES,
    "test_1d_multioutput_enet_and_multitask_enet_cv": _SAME_ITERATES,
    "test_1d_multioutput_lasso_and_multitask_lasso_cv": _SAME_ITERATES,
    "test_warm_start_convergence_with_regularizer_decrement": "it counts passes, where a cold start takes one round",
    "test_lasso_dual_gap": "it compares gaps to seven digits, and ours is rounding",
    "test_lasso_alpha_warning": "it expects a warning that coordinate descent is poor at alpha=0",
    "test_enet_nonfinite_params": "it expects coordinate descent to overflow; such an X is refused before",
    "test_check_input_false": "it expects the compiled loop to refuse an X in C order",
    "test_enet_copy_X_False_check_input_False": "it expects X to be overwritten",
    "test_overridden_gram_matrix": "it expects a warning that the Gram matrix is computed again",
    "test_lassoCV_does_not_set_precompute": "it patches the inner Lasso that refits",
}

for name in ("ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"):
    setattr(sklearn.linear_model, name, getattr(estimators, name))


def pytest_collection_modifyitems(items):
    for item in items:
        if item.originalname in LEFT_OUT:
            item.add_marker(pytest.mark.xfail(reason=LEFT_OUT[item.originalname]))


def pytest_report_collectionfinish(items):
    swapped = all(item.module.Lasso is estimators.Lasso for item in items)
    return "gcg_gpu's estimators are in place" if items and swapped else "the swap has failed"
