"""`torch.compile` and `torch.func`."""

import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import DIAGONAL, OPERATORS, problem

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:`torch.jit.script")

STEP = {"iterations": 1, "tol": 0}
ITERATIVE = {
    "ADMM": ts.ADMM(0.01, iterations=2, tol=0, checkpoint=True),
    "SPA": ts.SPA(0.01, 5.0, regularizer=ts.L1(), **STEP),
    "SFISTA": ts.SFISTA(0.01, **STEP),
    "GaussNewton": ts.GaussNewton(0.01, 5.0, inner_iterations=1, **STEP),
}
SOLVERS = {"Tikhonov": ts.Tikhonov(0.1), "RSTLS": ts.RSTLS(0.1), "CSTLS": ts.CSTLS(0.5)} | ITERATIVE
OPERATORS_ALONE = [(None, kind) for kind in OPERATORS]


def case(name, kind):
    """A scalar function of the data and the PSF, which builds its own blur; and its arguments."""

    def loss(b, psf):
        blur = OPERATORS[kind](psf)
        return (blur(blur.adjoint(b)) if name is None else SOLVERS[name](b, blur).image).square().sum()

    inputs = problem(kind, False)
    return loss, inputs["b"], inputs["psf"]


def by_autograd(loss, *arguments):
    leaves = [x.clone().requires_grad_() for x in arguments]
    value = loss(*leaves)
    return torch.autograd.grad(value, leaves), value


@pytest.mark.parametrize(
    ("name", "kind"),
    OPERATORS_ALONE + [(name, kind) for name in ("Tikhonov", "RSTLS", "CSTLS") for kind in DIAGONAL],
)
@pytest.mark.parametrize("in_dims", [(0, None), (None, 0)])
def test_vmap_of_grad(name, kind, in_dims):
    loss, *first = case(name, kind)
    second = [x if dim is None else x**2 + 0.01 for x, dim in zip(first, in_dims, strict=True)]
    both = [
        x if dim is None else torch.stack([x, y]) for x, y, dim in zip(first, second, in_dims, strict=True)
    ]
    (by_b, by_psf), values = torch.vmap(torch.func.grad_and_value(loss, (0, 1)), in_dims)(*both)
    for i, arguments in enumerate((first, second)):
        assert_close(((by_b[i], by_psf[i]), values[i]), by_autograd(loss, *arguments))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (None, "reflexive"),
        (None, "toeplitz"),
        ("RSTLS", "symmetric"),
    ]
    + [(name, "periodic") for name in ITERATIVE],
)
def test_a_call_compiles_to_one_graph(name, kind):
    loss, *arguments = case(name, kind)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="eager")
    assert_close(by_autograd(compiled, *arguments), by_autograd(loss, *arguments))


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_the_default_compiler_gives_the_same_value_and_gradients():
    loss, *arguments = case("Tikhonov", "periodic")
    torch.compiler.reset()
    assert_close(by_autograd(torch.compile(loss, fullgraph=True), *arguments), by_autograd(loss, *arguments))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stopping_and_implicit_gradients_work_inside_a_compiled_model():
    solver, inputs = ts.SFISTA(0.1, gradient="implicit"), problem("periodic", False)

    def loss(b, psf):
        return solver(b, ts.PeriodicBlur(psf)).image.square().sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, backend="aot_eager")
    assert_close(*(by_autograd(f, inputs["b"], inputs["psf"]) for f in (compiled, loss)))
