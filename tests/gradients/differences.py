"""Comparison of autograd with central differences, along one random direction for each input."""

import pytest
import torch

from tests.reference import rand


def check_each(function, inputs, *, step=1e-6, tol=1e-5):
    """`function` maps the named `inputs` to a list of tensors, each with a batch axis."""
    directions, leaves = _directions(inputs), _leaves(inputs)
    outputs = function(**leaves)
    mixed = _random_sum(outputs)

    def moved(name, by):
        return mixed(function(**inputs | {name: inputs[name] + by * directions[name]})).sum().item()

    expected = {name: (moved(name, step) - moved(name, -step)) / (2 * step) for name in inputs}
    _compare(mixed(outputs).sum(), leaves, directions, expected, tol)


def check_together(function, inputs, *, step=1e-6, tol=1e-5):
    """As `check_each`, for inputs that are batches of one: the moved problems join them in one batch."""
    directions, leaves = _directions(inputs), _leaves(inputs)
    moves = [(name, by) for name in inputs for by in (step, -step)]
    batch = {
        name: torch.cat([leaves[name], *(x + by * directions[name] * (name == moved) for moved, by in moves)])
        for name, x in inputs.items()
    }
    outputs = function(**batch)
    values = _random_sum(outputs)(outputs)
    expected = dict(zip(inputs, ((values[1::2] - values[2::2]) / (2 * step)).tolist(), strict=True))
    _compare(values[0], leaves, directions, expected, tol)


def _directions(inputs):
    return {name: torch.randn_like(x) * x.abs().mean() for name, x in inputs.items()}


def _leaves(inputs):
    return {name: x.clone().requires_grad_() for name, x in inputs.items()}


def _random_sum(outputs):
    """A linear function from tensors like `outputs` to one number for each problem."""
    mixes = [rand(*output.shape[1:]) - 0.5 for output in outputs]
    return lambda outputs: sum((x * mix).flatten(1).sum(1) for x, mix in zip(outputs, mixes, strict=True))


def _compare(value, leaves, directions, expected, tol):
    assert min(map(abs, expected.values())) > 1e-6, f"an input has no effect here: {expected}"
    gradients = dict(zip(leaves, torch.autograd.grad(value, list(leaves.values())), strict=True))
    slopes = {name: (gradients[name] * directions[name]).sum().item() for name in leaves}
    assert slopes == pytest.approx(expected, rel=tol, abs=1e-8), f"{slopes} are not {expected}"
    assert all(leaf.grad is None for leaf in leaves.values())
