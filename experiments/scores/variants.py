"""What the scorecard can run: a baseline, or one of ours with some changes."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import importlib
import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import optax

import srkcd_optax as so
from experiments.common.errors import InputError, require
from experiments.study import methods
from experiments.study.methods import Variant

OURS = ("srkcd_kronecker", "srkcd_tuning_free", "srkcd_adaptive")
BASELINES = ("Adam", "SOAP")


def parse(changes: Sequence[str]) -> dict[str, Any]:
    """Each is NAME=VALUE, with a Python literal or inf as the value."""
    found = {}
    for change in changes:
        name, _, value = change.partition("=")
        try:
            found[name] = float(value) if value.endswith("inf") else ast.literal_eval(value)
        except (ValueError, SyntaxError):
            raise InputError(
                f"--changes has {change!r}, but each must be NAME=VALUE, as in max_stages=1."
            ) from None
    return found


def arguments(method: str, changes: dict[str, Any]) -> dict[str, Any]:
    """A change without a dot in its name is an argument of the optimizer."""
    found = {name: value for name, value in changes.items() if "." not in name}
    known = inspect.signature(getattr(so, method)).parameters if method in OURS else ()
    for name in found:
        require(name in known, f"--changes names {name}, but {method} takes no such argument.")
    return found


def build(method: str, changes: dict[str, Any], full_batch: bool) -> list[Variant]:
    given = arguments(method, changes)
    if method == "Adam":
        return [methods.warmed_up("Adam", "", optax.adam)]
    if method == "SOAP":
        return [v for v in methods.variants(full_batch) if v.method == "SOAP"]
    if method == "srkcd_tuning_free":
        return [methods.tuning_free(**given)]
    if method == "srkcd_kronecker":
        return [methods.kronecker(**given)]
    given = {"learning_rate": 1.0} | given
    return [Variant(method, "", lambda *_: so.srkcd_adaptive(**given), None, methods.own_count)]


def by_updates(variant: Variant, method: str, changes: dict[str, Any], horizon: int) -> Variant:
    """Its budget counts updates, and it is told that the run has `horizon` of them."""

    def build(rate: Any, _: int) -> Any:
        if method == "srkcd_kronecker":
            return so.srkcd_kronecker(horizon, **arguments(method, changes))
        return variant.build(rate, horizon)

    return dataclasses.replace(variant, build=build, spent=lambda before, _: before + 1)


@contextlib.contextmanager
def constants(changes: dict[str, Any]) -> Iterator[None]:
    """Sets the library's constants that the changes name as MODULE.CONSTANT, for a while."""
    with contextlib.ExitStack() as stack:
        for name, value in changes.items():
            module, _, constant = name.rpartition(".")
            if not module:
                continue
            try:
                owner = importlib.import_module(f"{so.__name__}.{module}")
                stack.enter_context(mock.patch.object(owner, constant, value))
            except (ImportError, AttributeError):
                raise InputError(
                    f"--changes names {name}, but {so.__name__} has no such constant. Each "
                    "optimizer's page of the manual lists them."
                ) from None
            stack.callback(jax.clear_caches)
            jax.clear_caches()  # or a function that is compiled already would keep the old value
        yield


@functools.cache
def source_digest() -> str:
    """Of the library, so that runs of one version are never resumed with another."""
    files = sorted(Path(so.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]
