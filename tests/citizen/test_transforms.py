"""`torch.compile` and `torch.func`, beyond what `test_table` tries on every module."""

import pytest
import torch
from torch.testing import assert_close

import torchstls as ts
from tests.gradients.cases import DIAGONAL, OPERATORS, problem

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:`torch.jit.script")

SOLVERS = {"Tikhonov": ts.Tikhonov(0.1), "RSTLS": ts.RSTLS(0.1), "CSTLS": ts.CSTLS(0.5)}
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
def test_vmap_of_grad_over_psfs(name, kind):
    loss, b, psf = case(name, kind)
    psfs = torch.stack([psf, psf**2 + 0.01])
    (by_b, by_psf), values = torch.vmap(torch.func.grad_and_value(loss, (0, 1)), (None, 0))(b, psfs)
    for i, psf in enumerate(psfs):
        assert_close(((by_b[i], by_psf[i]), values[i]), by_autograd(loss, b, psf))


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_blur_that_is_built_in_the_graph_compiles_with_its_gradients(backend):
    loss, *arguments = case("Tikhonov", "periodic")
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    assert_close(by_autograd(compiled, *arguments), by_autograd(loss, *arguments))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stopping_and_implicit_gradients_work_inside_a_compiled_model():
    solver, inputs = ts.SFISTA(0.1, gradient="implicit"), problem("periodic", False)

    def loss(b, psf):
        return solver(b, ts.PeriodicBlur(psf)).image.square().sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, backend="aot_eager")
    assert_close(*(by_autograd(f, inputs["b"], inputs["psf"]) for f in (compiled, loss)))
