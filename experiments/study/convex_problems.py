"""The study's convex problems. Each is scored by its gap to the minimum, in float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

from experiments.models import cross_entropy
from experiments.study.problem import Problem


def quadratic() -> Problem:
    """Curvatures spread evenly on a log scale from 1 to 1e-6, along random axes."""
    size, rng = 200, np.random.default_rng(0)
    axes, _ = np.linalg.qr(rng.normal(size=(size, size)))
    root = np.logspace(0, -3, size)[:, None] * axes
    solution = rng.normal(size=size)

    def loss(params: jax.Array, batch: Any) -> jax.Array:
        root, solution = batch
        return jnp.sum((root @ (params - solution)) ** 2) / 2

    return Problem(
        init=lambda seed: jax.random.normal(jax.random.key(seed), (size,), jnp.float32),
        loss=loss,
        data=(root.astype(np.float32), solution.astype(np.float32)),
        budget=6000,
        score=lambda params: np.sum((root @ (np.asarray(params) - solution)) ** 2) / 2,
    )


def _classifier(
    features: np.ndarray, labels: np.ndarray, ridge: float, budget: int, batch_size: int | None
) -> Problem:
    """Logistic regression for two classes and softmax regression for more."""
    features = features.astype(np.float32)
    exact = features.astype(np.float64)
    solved = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    solved.fit(exact, labels, sample_weight=np.full(len(labels), 1 / (ridge * len(labels))))
    outputs = len(solved.intercept_)

    def logits(xp: Any, params: Any, x: Any) -> Any:
        raw = x @ params["kernel"] + params["bias"][None]
        return xp.concatenate([xp.zeros_like(raw), raw], axis=1) if outputs == 1 else raw

    def loss(params: Any, batch: Any) -> jax.Array:
        penalty = ridge / 2 * jnp.sum(params["kernel"] ** 2)
        return cross_entropy(logits(jnp, params, batch[0]), batch[1]) + penalty

    def exact_loss(params: Any) -> float:
        params = jax.tree.map(lambda x: np.asarray(x, np.float64), params)
        z = logits(np, params, exact)
        misfit = np.logaddexp.reduce(z, axis=1) - z[np.arange(len(z)), labels]
        return misfit.mean() + ridge / 2 * np.sum(params["kernel"] ** 2)

    def init(seed: int) -> Any:
        noise = jax.random.normal(jax.random.key(seed), (features.shape[1], outputs), jnp.float32)
        kernel = noise / np.sqrt(np.mean(np.sum(features**2, axis=1)))  # logits of order 1
        return {"kernel": kernel, "bias": jnp.zeros(outputs, jnp.float32)}

    # With mini-batches the loss itself is scored, as it is for the networks.
    minimum = exact_loss({"kernel": solved.coef_.T, "bias": solved.intercept_})
    reference = minimum if batch_size is None else 0.0
    data = (features, labels.astype(np.int32))
    return Problem(init, loss, data, budget, batch_size, lambda p: exact_loss(p) - reference)


def logistic_unscaled() -> Problem:
    """The Wisconsin breast cancer data as measured: features from 1e-3 to 1e3."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return _classifier(features, labels, ridge=1e-3, budget=6000, batch_size=None)


def softmax_digits(batch_size: int | None = None) -> Problem:
    """scikit-learn's 8x8 digits, with pixels in [0, 1]."""
    features, labels = datasets.load_digits(return_X_y=True)
    ridge = 1e-5 if batch_size is None else 1e-3
    return _classifier(features / 16, labels, ridge, budget=2000, batch_size=batch_size)


def softmax_wine() -> Problem:
    """The wine data as measured: features from 1e-1 to 1e3."""
    features, labels = datasets.load_wine(return_X_y=True)
    return _classifier(features, labels, ridge=1e-3, budget=6000, batch_size=None)
