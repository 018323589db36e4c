"""What the manual's table promises of PyTorch's features, for every row of `table`."""

import functools

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchstls as ts
from benchmarks.counting import Calls
from tests.citizen.table import ROWS, network

pytestmark = pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:`torch.jit.script")

EVERY = pytest.mark.parametrize("name", ROWS)
LONG = ("CSTLS", "VariationalEM", "DeblurNet")
TRACED = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in ROWS]
)
X = torch.rand(3, 1, 6, 6, generator=torch.Generator().manual_seed(0))


def loss(y):
    return (3 * y).sin().sum()


def results(model, x):
    """The output, and the gradients by the input and by every parameter."""
    x = x.clone().requires_grad_()
    y = model(x)
    by_input, *by_parameters = torch.autograd.grad(loss(y), (x, *model.parameters()))
    head, own = by_parameters[:2], by_parameters[2:]
    return y.detach(), by_input, *head, torch.cat([x.new_zeros(0), *(slope.flatten() for slope in own)])


@functools.cache
def expected(name):
    return results(network(name), X)


def assert_near(found, wanted, tolerance=1e-3):
    for value, reference in zip(found, wanted, strict=True):
        assert (value.to(reference) - reference).norm() <= tolerance * reference.norm()


def test_the_table_has_every_public_module():
    public = {name: getattr(package, name) for package in (ts, ts.noise) for name in package.__all__}
    modules = {
        name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, nn.Module)
    }
    models = {name for name in ts.psf.__all__ if "size" in getattr(ts.psf, name).__annotations__}
    assert (modules | models) - set(ROWS) == {"Deconvolution", "NoiseModel", "Restorer", "extract"}


@EVERY
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_with_inputs_from_a_network(name, dtype, device):
    model, x = network(name).to(device), X.to(device)
    with torch.autocast(device.type, dtype):
        features = model[:2](x)
        y = model[2](features)
    loss(y).backward()
    assert_near([y], [model[2](features.float())], 1e-2)
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@EVERY
def test_vmap_gives_each_sample_its_gradient(name):
    model = network(name)

    def one(x):
        y = model(x[None])
        return loss(y), y[0]

    slopes, y = torch.vmap(torch.func.grad(one, has_aux=True))(X)
    assert_near((y, slopes), expected(name)[:2])


@TRACED
def test_compile_makes_one_graph(name):
    if name == "DeblurNet" and torch.__version__ < "2.14":
        pytest.skip("an older compiler breaks the graph at copy.copy")
    model = network(name)
    if name == "ADMM":
        model[-1].solver.checkpoint = True
    torch.compiler.reset()
    model[-1].compile(fullgraph=True, backend="eager")
    assert_near(results(model, X), expected(name))


@TRACED
def test_export_leaves_the_batch_size_free(name):
    model, free = network(name), ({0: torch.export.Dim("batch")},)
    features = model[:2](X).detach()
    program = torch.export.export(model[-1], (features[:2].clone(),), dynamic_shapes=free)
    assert_near([program.module()(features)], expected(name)[:1])


@EVERY
def test_deterministic_mode(name, device):
    """It also fills new tensors with NaN, which shows any that is read before it is written."""
    model, x = network(name).to(device), X.to(device)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = results(model, x), results(model, x)
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(first, second, atol=0, rtol=0)


@EVERY
def test_float32_on_a_device_agrees_with_float64_on_the_cpu(name, device):
    assert_near(results(network(name).to(device), X.to(device)), results(network(name).double(), X.double()))


class Types(Calls):
    """The types of the tensors that are made on the meta device."""

    def __torch_dispatch__(self, *call, **options):
        result = super().__torch_dispatch__(*call, **options)
        self.found |= {x.dtype for x in tree_leaves(result) if isinstance(x, torch.Tensor) and x.is_meta}
        return result


@EVERY
def test_a_device_is_not_read_and_gets_no_float64(name):
    """Meta tensors have no values to read."""
    model, types = network(name).to("meta"), Types()
    types.found = set()
    with types:
        model(X.to("meta"))
    assert not types.found & {torch.float64, torch.complex128}
