"""A scikit-learn pipeline and grid search. Only the import of `ElasticNet` differs. Needs the extra `sklearn`."""

from sklearn.datasets import make_friedman1
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from gcg_gpu.estimators import ElasticNet

X, y = make_friedman1(400, noise=0.5, random_state=0)
pipeline = make_pipeline(PolynomialFeatures(3), StandardScaler(), ElasticNet())
grid = {"elasticnet__alpha": [0.003, 0.03, 0.3], "elasticnet__l1_ratio": [0.5, 1.0]}
search = GridSearchCV(pipeline, grid).fit(X, y)
print(search.best_params_, f"held-out R² {search.best_score_:.3f}")
assert search.best_score_ > 0.9
