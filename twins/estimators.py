"""Read a fitted model of scikit-learn, and put together the twin of one of its methods.

scikit-learn is never imported: a class is known by its name and its package. Whatever is not known
to give the same numbers is refused by name.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.linalg

from ..runtime.errors import UnsupportedCode, printable
from . import is_never_transformed, trees
from . import predictions as plain

Function = Callable[..., Any]
Reader = Callable[[Any], Function]
#: by a class's name and its method's
_READERS: dict[tuple[str, str], Reader] = {}
_SCALERS = "StandardScaler RobustScaler MinMaxScaler MaxAbsScaler"
_TREES = "DecisionTreeRegressor ExtraTreeRegressor RandomForestRegressor ExtraTreesRegressor"
#: What these do with NaN. All others raise.
_IMPUTING = f"{_TREES} HistGradientBoostingRegressor".split()
_PASSING = (
    f"{_SCALERS} Pipeline GridSearchCV RandomizedSearchCV MultiOutputRegressor RANSACRegressor "
    "TransformedTargetRegressor FunctionTransformer"
).split()
_ADVICE = "The manual's page on surrogates lists the models and options that are supported."


def _reads(classes: str, method: str = "predict") -> Callable[[Reader], Reader]:
    def declare(reader: Reader) -> Reader:
        _READERS.update({(name, method): reader for name in classes.split()})
        return reader

    return declare


def _name_of(thing: Any) -> str:
    """A subclass of the user's may compute anything, so its name is never one that we know."""
    kind = type(thing)
    return kind.__name__ if is_never_transformed(kind) else f"{kind.__module__}.{kind.__name__}"


def _refuse(owner: Any, option: str) -> NoReturn:
    given = f"{option}={getattr(owner, option)!r:.60}"
    raise UnsupportedCode(printable(f"`{_name_of(owner)}({given})` is not supported"), _ADVICE)


def _numbers(thing: Any) -> Any:
    return np.array(thing.toarray() if hasattr(thing, "toarray") else thing, float)


def _twin(owner: Any, method: str) -> Function:
    name = printable(_name_of(owner))
    if (reader := _READERS.get((name, method))) is None:
        raise UnsupportedCode(
            f"`{name}.{method}` has no rule for what depends on a variable", _ADVICE
        )
    if not hasattr(owner, "n_features_in_") and name != "Pipeline":
        raise UnsupportedCode(f"this `{name}` is not fitted", "Call its `fit` first.")
    return reader(owner)


def twin_of_method(owner: Any, method: str) -> Function:
    twin, name = _twin(owner, method), _name_of(owner)
    features = getattr(owner, "n_features_in_", None)
    on_nan = "imputes" if name in _IMPUTING else "passes" if name in _PASSING else "raises"
    return twin if features is None else partial(plain.on_rows, features, on_nan, twin)


def _in_turn(*steps: Function) -> Function:
    return partial(plain.in_turn, steps)


def _activation(name: str) -> Function:
    return partial(plain.activated, name)


def _flattened(function: Function, columns: int) -> Function:
    return _in_turn(function, partial(plain.reshaped, (-1,))) if columns == 1 else function


def _link(model: Any, loss: Any) -> Function:
    link = {"IdentityLink": "identity", "LogLink": "exp"}.get(_name_of(loss.link))
    return _activation(link or _refuse(model, "loss"))


# Linear models and networks


@_reads(
    "LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV LassoLars "
    "LassoLarsCV LassoLarsIC OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV HuberRegressor "
    "QuantileRegressor TheilSenRegressor BayesianRidge ARDRegression SGDRegressor LinearSVR "
    "PassiveAggressiveRegressor MultiTaskLasso MultiTaskLassoCV MultiTaskElasticNet "
    "MultiTaskElasticNetCV"
)
def _linear(model: Any) -> Function:
    return partial(plain.affine, _numbers(model.coef_).T, _numbers(model.intercept_))


@_reads("PoissonRegressor GammaRegressor TweedieRegressor")
def _generalised_linear(model: Any) -> Function:
    return _in_turn(_linear(model), _link(model, model._base_loss))


@_reads("MLPRegressor")
def _network(model: Any) -> Function:
    if model.activation not in ("identity", "logistic", "tanh", "relu"):
        _refuse(model, "activation")
    if model.out_activation_ not in ("identity", "exp"):
        _refuse(model, "loss")
    names = [model.activation] * (len(model.coefs_) - 1) + [model.out_activation_]
    steps: list[Function] = []
    for matrix, shift, name in zip(model.coefs_, model.intercepts_, names):
        steps += [partial(plain.affine, _numbers(matrix), _numbers(shift)), _activation(name)]
    return _flattened(_in_turn(*steps), model.n_outputs_)


# Kernels


def _process_kernel(kernel: Any, is_own: bool = False) -> Function:
    """With `is_own`, it is for a point with itself, where a distance is exactly 0."""
    name = _name_of(kernel)
    if name in ("Sum", "Product"):
        parts = (_process_kernel(part, is_own) for part in (kernel.k1, kernel.k2))
        return partial(plain.sum_kernel if name == "Sum" else plain.product_kernel, *parts)
    if name == "Exponentiation":
        return partial(plain.power_kernel, _process_kernel(kernel.kernel, is_own), kernel.exponent)
    if name == "DotProduct":
        return partial(plain.dot_kernel, 1.0, float(kernel.sigma_0) ** 2)
    if name in ("ConstantKernel", "WhiteKernel"):
        level = kernel.noise_level * is_own if name == "WhiteKernel" else kernel.constant_value
        return partial(plain.constant_kernel, float(level))
    if name not in ("RBF", "Matern", "RationalQuadratic", "ExpSineSquared"):
        raise UnsupportedCode(printable(f"the kernel `{name}` is not supported"), _ADVICE)
    length = _numbers(kernel.length_scale)
    if is_own:
        return partial(plain.constant_kernel, 1.0)
    if name == "RationalQuadratic":
        return partial(plain.rational_kernel, float(kernel.alpha), length)
    if name == "ExpSineSquared":
        return partial(plain.periodic_kernel, float(kernel.periodicity), length)
    if (nu := getattr(kernel, "nu", math.inf)) not in (0.5, 1.5, 2.5, math.inf):
        _refuse(kernel, "nu")
    return partial(plain.matern_kernel, float(nu), length)


def _named_kernel(model: Any, gamma: float) -> Function:
    if callable(model.kernel) and hasattr(model.kernel, "theta") and not hasattr(model, "support_"):
        return _process_kernel(model.kernel)
    inner = partial(plain.dot_kernel, gamma, float(model.coef0))
    kernels: dict[object, Function] = {
        "linear": partial(plain.dot_kernel, 1.0, 0.0),
        "rbf": partial(plain.matern_kernel, math.inf, (2.0 * gamma) ** -0.5 if gamma else math.inf),
        "laplacian": partial(plain.laplacian_kernel, gamma),
        "sigmoid": partial(plain.tanh_kernel, inner),
        **dict.fromkeys(["poly", "polynomial"], partial(plain.power_kernel, inner, model.degree)),
    }
    return isinstance(model.kernel, str) and kernels.get(model.kernel) or _refuse(model, "kernel")


@_reads("SVR NuSVR")
def _support_vectors(model: Any) -> Function:
    kernel, points = _named_kernel(model, float(model._gamma)), _numbers(model.support_vectors_)
    return partial(plain.expansion, kernel, points, _numbers(model.dual_coef_)[0], model.intercept_)


@_reads("KernelRidge")
def _kernel_ridge(model: Any) -> Function:
    if model.kernel_params:
        _refuse(model, "kernel_params")
    kernel = _named_kernel(
        model, 1.0 / model.n_features_in_ if model.gamma is None else model.gamma
    )
    return partial(plain.expansion, kernel, _numbers(model.X_fit_), _numbers(model.dual_coef_), 0.0)


@_reads("GaussianProcessRegressor")
def _process(model: Any) -> Function:
    weights = _numbers(model.alpha_)
    fitted = (
        _numbers(model.X_train_),
        weights[:, 0] if weights.shape[1:] == (1,) else weights,
        scipy.linalg.solve_triangular(model.L_, np.eye(len(weights)), lower=True).T,
        _numbers(model._y_train_mean),
        _numbers(model._y_train_std),
    )
    kernel, own_kernel = _process_kernel(model.kernel_), _process_kernel(model.kernel_, True)
    return partial(plain.process, kernel, own_kernel, fitted)


# Trees


def _forest(members: list[trees.Tree], weight: float, shift: Any = 0.0) -> Function:
    outputs = members[0].value.shape[1]
    weights = np.full((1, outputs), weight)
    return _flattened(
        partial(plain.forest, trees.levels_of(members), weights, np.ravel(shift)), outputs
    )


@_reads(_TREES)
def _averaged_trees(model: Any) -> Function:
    members = list(map(trees.of_estimator, getattr(model, "estimators_", [model])))
    return _forest(members, 1.0 / len(members))


@_reads("GradientBoostingRegressor")
def _boosted_trees(model: Any) -> Function:
    if not isinstance(model.init_, str) and _name_of(model.init_) != "DummyRegressor":
        _refuse(model, "init")
    members = list(map(trees.of_estimator, model.estimators_[:, 0]))
    return _forest(members, model.learning_rate, getattr(model.init_, "constant_", 0.0))


@_reads("HistGradientBoostingRegressor")
def _histogram_trees(model: Any) -> Function:
    if model.is_categorical_ is not None:
        _refuse(model, "categorical_features")
    members = [trees.of_histogram_predictor(predictor) for (predictor,) in model._predictors]
    return _in_turn(_forest(members, 1.0, model._baseline_prediction), _link(model, model._loss))


# Preprocessing and composition


def _scaling(scaler: Any) -> tuple[Any, Any, Any]:
    """(centre, factor, shift), which give (x - centre) * factor + shift."""
    name, scale = _name_of(scaler), 1.0 if scaler.scale_ is None else _numbers(scaler.scale_)
    if name == "MinMaxScaler":
        return 0.0, scale, _numbers(scaler.min_)
    centre = scaler.mean_ if name == "StandardScaler" and scaler.with_mean else None
    centre = scaler.center_ if name == "RobustScaler" else centre
    return 0.0 if centre is None else _numbers(centre), 1.0 / scale, 0.0


@_reads(_SCALERS, "transform")
def _scaler(scaler: Any) -> Function:
    scaled: Function = partial(plain.rescaled, *_scaling(scaler))
    ends = getattr(scaler, "feature_range", (-1.0, 1.0))
    if getattr(scaler, "clip", False):
        scaled = _in_turn(scaled, partial(plain.clipped, *ends))
    return scaled if scaler.copy else partial(plain.in_place, scaled)


@_reads(_SCALERS, "inverse_transform")
def _unscaler(scaler: Any) -> Function:
    centre, factor, shift = _scaling(scaler)
    restored = partial(plain.rescaled, shift, 1.0 / factor, centre)
    return restored if scaler.copy else partial(plain.in_place, restored)


def _given_function(function: str, keywords: str, step: Any) -> Function:
    if (own := getattr(step, function)) is None:
        return _activation("identity")
    return partial(plain.applied, own, getattr(step, keywords) or {})


_reads("FunctionTransformer", "transform")(partial(_given_function, "func", "kw_args"))
_reads("FunctionTransformer", "inverse_transform")(
    partial(_given_function, "inverse_func", "inv_kw_args")
)


@_reads("PolynomialFeatures", "transform")
def _polynomial_features(features: Any) -> Function:
    rows = features.powers_.tolist()
    return partial(plain.monomials, [[pair for pair in enumerate(row) if pair[1]] for row in rows])


def _pipeline(method: str, pipeline: Any) -> Function:
    methods = ["transform"] * (len(pipeline.steps) - 1) + [method]
    steps = zip((step for _, step in pipeline.steps), methods)
    own = [twin_of_method(*pair) for pair in steps if pair[0] not in (None, "passthrough")]
    return _in_turn(_activation("identity"), *own)


for _method in ("predict", "transform"):
    _reads("Pipeline", _method)(partial(_pipeline, _method))


@_reads("GridSearchCV RandomizedSearchCV")
def _best_of_a_search(search: Any) -> Function:
    return twin_of_method(search.best_estimator_, "predict")


@_reads("RANSACRegressor")
def _fitted_to_inliers(model: Any) -> Function:
    return twin_of_method(model.estimator_, "predict")


@_reads("MultiOutputRegressor")
def _one_for_each_output(model: Any) -> Function:
    return partial(
        plain.side_by_side, [twin_of_method(own, "predict") for own in model.estimators_]
    )


@_reads("TransformedTargetRegressor")
def _with_scaled_target(model: Any) -> Function:
    outputs = model.transformer_.n_features_in_
    restored = _in_turn(
        twin_of_method(model.regressor_, "predict"),
        partial(plain.reshaped, (-1, outputs)),
        twin_of_method(model.transformer_, "inverse_transform"),
    )
    return _flattened(restored, outputs if model._training_dim == 1 else 0)
