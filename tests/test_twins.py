"""Every twin against its original, as a user would call it."""

import sys
import warnings

import numpy as np
import pytest
from checks import assert_supports, samples
from expressions import module_from
from sklearn import compose, ensemble, kernel_ridge, linear_model, neighbors, svm, tree
from sklearn import preprocessing as scalers
from sklearn.gaussian_process import GaussianProcessRegressor as Process
from sklearn.gaussian_process import kernels
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline

import subtangent
from subtangent import twins

HEADER = """\
import math
import numpy as np
from scipy import interpolate, optimize, special, stats
from scipy.spatial.distance import cdist
from scipy.stats import norm
A, frozen = np.arange(6.0).reshape(2, 3) - 2, norm(1, scale=2)
T, Y = [-0.8, -0.3, 0, 0.4, 0.5, 0.9], [1, -1, 2, 0, 1, 3]
halved = np.vectorize(lambda a, b: a / 2 if a > b else b)
def f(x):
    return """
#: by the original's name
CALLS = {
    "math.atan2": "math.atan2(x[0], x[1] - 0.5)",
    "math.isclose": "x[1] if math.isclose(x[0], 0.5, abs_tol=0.3) else x[2]",
    "math.lgamma": "math.lgamma(x[0] + 1.5)",
    "numpy.i0": "np.i0(3 * x)",
    "numpy.interp": "np.interp(x, T, Y, left=5) + np.interp(x, T, Y, period=1.1) "
    "+ np.interp([0.2, x[0], 2], T[:3], x) + np.interp(x[1], [x[0] - 2, 0, 2 + x[2]], Y[:3])",
    "numpy.nanmean": "np.nanmean(x * [[1, np.nan, 2], [3, 4, np.nan]], axis=0)",
    "numpy.nansum": "np.nansum((x - np.array([1, np.nan, 2])) ** 2)",
    "scipy.interpolate.bisplev": "interpolate.bisplev(x[0], x[1], "
    "interpolate.RectBivariateSpline(T, T, np.outer(Y, Y) + Y).tck + (3, 3))",
    "scipy.interpolate.splev": "interpolate.splev(x, interpolate.splrep(T, Y), der=1)",
    "scipy.special.gammaln": "special.gammaln(x / 3 + [-1.5, 0.5, 1.5])",
    "scipy.special.i0": "special.i0(x)",
    "scipy.special.i1": "special.i1(3 * x)",
    "scipy.special.k0": "special.k0(x + 1.1)",
    "scipy.special.k1": "special.k1(x + 1.1)",
    "scipy.special.lambertw": "special.lambertw(x + 0.7).real "
    "+ special.lambertw(x[0] / 6 - 0.18, -1).real",
    "numpy.arctan2": "np.arctan2(x, x[::-1])",
    "numpy.einsum": "np.einsum('ij,j,i', A, x, x[:2]) + np.einsum('i,j->ji', x, x**2)[0]",
    "numpy.isclose": "np.where(np.isclose(x, 0.5, atol=0.3), x, -x)",
    "numpy.linspace": "np.linspace(x[0], x[1], 4) * np.linspace(0, x[2], 4, endpoint=False)",
    "numpy.pad": "np.pad(x, 1, constant_values=x[0]) * np.pad(x, (0, 2), 'reflect')",
    "numpy.piecewise": "np.piecewise(x, [x < 0, x > 0.5], [-1, np.sqrt, lambda t: t**2])",
    "numpy.vdot": "np.vdot(A * x, A)",
    "scipy.optimize.rosen": "optimize.rosen(x)",
    "scipy.spatial.distance.cdist": "cdist([x], A + 3)[0] + cdist(A, [x], 'cityblock')[:, 0]",
    "scipy.special.ndtr": "special.ndtr(x)",
    "pdf": "norm.pdf(x, x[0], 2 + x[1]) + frozen.pdf(x[2])",
    "logpdf": "stats.norm.logpdf([1, 2], loc=x[0], scale=2 + x[1]).sum()",
    "cdf": "frozen.cdf(x) + norm(x[0], scale=2 + x[1]).cdf(1)",
    "sf": "norm.sf(x[0])",
    "block": "np.block([[np.reshape(x, (1, 3)) ** 2], [A]])",
    "vectorize": "halved(x, 0.25) + halved(b=x, a=x[0])",
}


def assert_as_original(function, lower, upper):
    relaxed = subtangent.relax(function, check=False).using("operations")
    for x in samples(lower, upper, 6)[::2]:
        np.testing.assert_allclose(relaxed.bounds(x, x), [function(x)] * 2, 1e-8, 1e-9)
    point = 0.3 * np.array(lower) + 0.7 * np.array(upper)
    assert_supports(
        function, relaxed.using("python").adjoint(point, lower, upper), point, lower, upper, 1e-8
    )


def test_every_twin_has_a_call():
    assert CALLS.keys() >= twins.FUNCTIONS.keys() | twins.NORMAL.keys()


@pytest.mark.parametrize("name", CALLS)
def test_function(name):
    assert_as_original(module_from(HEADER + CALLS[name]).f, [-1.0, -0.9, -0.8], [1.0, 1.1, 0.9])


X = np.random.default_rng(0).uniform(-1, 1, (30, 2))
Y = np.stack([np.sin(3 * X[:, 0]) * X[:, 1] + 2, X[:, 0] ** 2 - X[:, 1]], axis=1)
KERNEL = 2.0 * kernels.RBF([0.5, 1]) * kernels.Matern(2, nu=2.5) + kernels.WhiteKernel(0.01)
OTHER = kernels.RationalQuadratic() + kernels.DotProduct() ** 2 + kernels.Matern(nu=1.5)
MODELS = [
    linear_model.Ridge(),
    linear_model.GammaRegressor(),
    MLPRegressor(hidden_layer_sizes=(4, 3), activation="logistic", max_iter=20),
    make_pipeline(
        scalers.StandardScaler(), "passthrough", MLPRegressor(hidden_layer_sizes=(4,), max_iter=20)
    ),
    make_pipeline(
        scalers.MinMaxScaler(clip=True), scalers.PolynomialFeatures(3), linear_model.Lasso(1e-3)
    ),
    make_pipeline(scalers.RobustScaler(), scalers.MaxAbsScaler(), svm.SVR()),
    svm.NuSVR(kernel="poly", coef0=1),
    svm.SVR(kernel="sigmoid"),
    kernel_ridge.KernelRidge(kernel="laplacian"),
    kernel_ridge.KernelRidge(kernel=kernels.ExpSineSquared(periodicity=9)),
    compose.TransformedTargetRegressor(
        kernel_ridge.KernelRidge(), transformer=scalers.StandardScaler()
    ),
    compose.TransformedTargetRegressor(
        linear_model.RANSACRegressor(random_state=0), func=np.log, inverse_func=np.exp
    ),
    tree.DecisionTreeRegressor(),
    ensemble.RandomForestRegressor(4, max_depth=3),
    ensemble.GradientBoostingRegressor(n_estimators=5),
    ensemble.HistGradientBoostingRegressor(loss="poisson", max_iter=4, min_samples_leaf=3),
]
SEVERAL = [
    linear_model.LinearRegression(),
    MLPRegressor(hidden_layer_sizes=(3,), activation="tanh", max_iter=20),
    ensemble.ExtraTreesRegressor(2, max_depth=3),
    MultiOutputRegressor(svm.SVR(kernel="linear")),
]


def fitted(model, y):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X, y)


@pytest.mark.parametrize("model", MODELS + SEVERAL, ids=lambda model: type(model).__name__)
def test_prediction(model):
    fitted(model, Y if model in SEVERAL else Y[:, 0])
    assert_as_original(lambda x: model.predict([x, x / 2]), [-1.0, -1.0], [1.0, 1.0])


def test_a_scaler_that_makes_no_copy_changes_its_rows():
    model = make_pipeline(scalers.StandardScaler(copy=False), linear_model.Ridge())
    model.fit(X.copy(), Y[:, 0])

    def function(x):
        rows = np.array([x])
        return model.predict(rows) + rows[0] + model.predict([x]) * x

    assert_as_original(function, [-1.0, -1.0], [1.0, 1.0])


def test_einsum_gives_views_where_numpy_does():
    def function(x):
        matrix = np.outer(x, x)
        transposed, total = np.einsum("ij->ji", matrix), np.einsum("ij->i", matrix)
        np.einsum("ii->i", matrix)[:] = 1.0
        return transposed @ total

    assert_as_original(function, [-1.0, -1.0], [1.0, 2.0])


@pytest.mark.parametrize("kernel, y", [(KERNEL, Y[:, 0]), (OTHER, Y), (KERNEL, Y[:, :1])])
def test_a_process_with_its_deviation(kernel, y):
    process = Process(kernel, alpha=1e-3, optimizer=None, normalize_y=True)
    model = fitted(make_pipeline(scalers.StandardScaler(), process), y)

    def cautious(x):
        mean, deviation = model.predict(x.reshape(1, -1), return_std=True)
        return mean - 2 * deviation

    assert_as_original(cautious, [-1.0, -1.0], [1.0, 1.0])


def test_a_tree_turns_where_its_32_bit_comparison_does():
    model = fitted(tree.DecisionTreeRegressor(max_depth=1), Y[:, 1])
    relaxed, at = subtangent.relax(lambda x: model.predict([[x, x]])[0]), model.tree_.threshold[0]
    points = at + np.linspace(-1, 1, 41) * 1e-7 * abs(at)
    expected = model.predict(np.stack([points, points], axis=1))
    assert len(set(expected)) == 2 and [relaxed.bounds(x, x)[0] for x in points] == list(expected)


def test_the_optimum_of_a_surrogate_is_proved_and_follows_a_refit():
    model, grid = Process(KERNEL, optimizer=None), np.mgrid[-1:1:60j, -1:1:60j].reshape(2, -1).T

    def surrogate(x):
        return model.predict([x])[0]

    relaxed = subtangent.relax(surrogate).using("operations")
    for y in Y.T:
        least = fitted(model, y).predict(grid).min()
        result = subtangent.minimize(surrogate, [(-1, 1)] * 2, threads=1)
        assert result.success and least - 0.01 < result.bound <= least
        assert relaxed.bounds(result.x, result.x)[0] == pytest.approx(result.fun)


@pytest.mark.parametrize(
    "call, words",
    [
        ("norm.ppf(x)", "`ppf`"),
        ("norm(x[0]).mean()", "`mean`"),
        ("cdist([x], A, 'cosine')", "metric='cosine'"),
        ("np.linspace(0, x[0], 3, retstep=True)", "`linspace`.*'retstep'"),
        ("nearest.predict([x[:2]])", "`KNeighborsRegressor.predict`"),
        ("rough.predict([x[:2]])", r"`Matern\(nu=0.7\)`"),
        ("smooth.predict([x[:2]], return_cov=True)", "return_cov"),
        ("sklearn.metrics.pairwise.rbf_kernel([x], A)", "`rbf_kernel`"),
    ],
)
def test_a_refusal_starts_at_the_users_line_and_names_the_cause(call, words):
    module = module_from(f"import sklearn.metrics; {HEADER}{call}")
    module.nearest, module.smooth = fitted(neighbors.KNeighborsRegressor(), Y), fitted(Process(), Y)
    module.rough = fitted(Process(kernels.Matern(nu=0.7), optimizer=None), Y)
    with pytest.raises(subtangent.UnsupportedCode, match=words) as caught:
        subtangent.relax(module.f).bounds([0.1, 0.2, 0.3], 0.9)
    first, *rest = str(caught.value).split("\n")
    assert first.startswith(f"{module.f.__code__.co_filename}:10") and len(rest) < 5


def test_a_refusal_in_an_installed_package_is_reported_at_its_call():
    module = module_from("from mpmath.libmp import from_float\ndef f(x):\n    return from_float(x)")
    with pytest.raises(subtangent.UnsupportedCode, match=r"^<made\d+>:3: `from_float`") as caught:
        subtangent.relax(module.f).bounds(1, 2)
    assert "libmpf.py" in str(caught.value) and len(str(caught.value).split("\n")) < 6


def test_none_has_no_twin_before_scipys_distributions_are_imported(monkeypatch):
    monkeypatch.delitem(sys.modules, "scipy.stats")
    assert twins.twin_of(None) is None
