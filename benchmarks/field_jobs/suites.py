"""name -> (the job's generator, the tools that its users have)"""

from collections.abc import Callable
from functools import partial

import numpy as np

from . import generators as make
from . import more_generators as more
from .forms import Job, in_precision
from .peers import bvls, celer, daqp, fista, lbfgsb, liblinear, nnls, piqp, piqp_factors, sklearn


def _in_float32(generator: Callable[[], Job]) -> Callable[[], Job]:
    return lambda: in_precision(generator(), np.float32)


SUITE = {
    "nnls_tall": (make.nnls_tall, [daqp, nnls, lbfgsb, bvls]),
    "nnls_relaxometry": (make.nnls_relaxometry, [nnls, bvls]),
    "nnls_sparse": (make.nnls_sparse, [lbfgsb, fista]),
    "bounded_ls": (make.bounded_ls, [daqp, piqp, bvls]),
    "svm_kernel": (make.svm_kernel, [lbfgsb, daqp, piqp]),
    "svm_linear": (make.svm_linear, [liblinear, piqp_factors]),
    "svm_text": (make.svm_text, [liblinear, lbfgsb]),
    "tv_1d": (make.tv_1d, [piqp]),
    "tv_2d": (make.tv_2d, [fista, piqp]),
    "trend_filter": (make.trend_filter, [piqp]),
    "trend_quadratic": (partial(make.trend_filter, 5000, 3, 1e5), [piqp]),
    "spike_deconvolution": (make.spike_deconvolution, [fista]),
    "dct_cs": (make.dct_cs, [fista]),
    "wavelet_cs": (make.wavelet_cs, [fista]),
    "deblur": (make.deblur, [fista, lbfgsb]),
    "obstacle_3d": (make.obstacle_3d, [fista, lbfgsb]),
    "permuted_mesh": (make.permuted_mesh, [fista, piqp, lbfgsb]),
    "portfolio_long": (make.portfolio, [piqp_factors, lbfgsb]),
    "portfolio_l1": (partial(make.portfolio, long_only=False), [piqp_factors]),
    "portfolio_l1_operator": (partial(make.portfolio, long_only=False, dense=False), [piqp_factors, fista]),
    "genotypes": (make.genotypes, [celer, sklearn]),
    "one_hot": (make.one_hot, [celer, sklearn]),
    "elastic_net": (make.elastic_net, [sklearn, celer]),
    "text": (make.text, [sklearn, celer]),
    "nnls_relaxometry_float32": (_in_float32(make.nnls_relaxometry), [nnls]),
    "elastic_net_float32": (_in_float32(make.elastic_net), [sklearn, celer]),
}
MORE = {
    "predictive_control": (more.predictive_control, [daqp, piqp, lbfgsb]),
    "isotonic": (more.isotonic, [piqp]),
    "graph_tv": (more.graph_tv, [fista, lbfgsb, piqp]),
    "local_pagerank": (more.local_pagerank, [fista]),
    "tomography": (more.tomography, [lbfgsb, fista]),
    "rough_contact": (more.rough_contact, [lbfgsb, fista]),
    "kernel_regression": (more.kernel_regression, [fista]),
    "line_spectrum": (more.line_spectrum, [celer, sklearn]),
    "raw_table": (more.raw_table, [sklearn, celer]),
    "baskets": (more.baskets, [sklearn, celer]),
}
#: Where ours may fall short, the best known objective comes from these too.
REFERENCES = {
    "svm_linear": partial(piqp_factors, tol=1e-9),
    "svm_text": partial(liblinear, tol=1e-7),
    "tv_2d": partial(piqp, tol=1e-9),
    "nnls_relaxometry_float32": partial(nnls, tol=0),
}
