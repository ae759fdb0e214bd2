"""Predict the fat in meat from near-infrared spectra, with the penalty chosen by cross-validation.

Needs the extras `sklearn` and `plot`. The data is Tecator's: see data/tecator_note.txt.
"""

from pathlib import Path

import numpy as np

from gcg_gpu.estimators import LassoCV

table = np.loadtxt(Path(__file__).parent / "data" / "tecator.csv", delimiter=",", skiprows=1)
X, fat = table[:, :-1], table[:, -1]

model = LassoCV(eps=1e-5).fit(X[:172], fat[:172])
score = model.score(X[172:], fat[172:])
print(f"{np.count_nonzero(model.coef_)} of 100 wavelengths; R² on new samples {score:.3f}")
model.plot().figure.savefig("spectra.png")
assert score > 0.9
