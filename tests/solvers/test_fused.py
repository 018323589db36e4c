"""`fused=True` and the in-place path give what the plain, differentiable steps give."""

import shutil
import subprocess
import sys

import pytest
import torch
from torch._dynamo.utils import counters

import torchstls as ts

needs_compiler = pytest.mark.skipif(
    not (shutil.which("g++") or shutil.which("clang++")), reason="no compiler"
)


@pytest.mark.parametrize("kind", [ts.PeriodicBlur, ts.ReflexiveBlur, ts.ZeroBlur, ts.ValidBlur])
@pytest.mark.parametrize("shape", [(9,), (7, 10), (1, 6), (4, 5, 6)])
def test_steps_in_place_equal_those_that_keep_a_graph(kind, shape):
    blur = kind(ts.psf.gaussian(1.0, 3, ndim=len(shape)).double(), ndim=len(shape))
    b, solver = torch.rand(2, 3, *shape).double(), ts.ADMM(0.02, iterations=6, tol=0)
    torch.testing.assert_close(solver(b, blur).image, solver(b.clone().requires_grad_(), blur).image)


@needs_compiler
@pytest.mark.parametrize(("kind", "options"), [(ts.RSTLS, {}), (ts.ADMM, {"iterations": 4, "tol": 0})])
def test_kernels_serve_every_size_and_weight(kind, options):
    graphs = []
    for shape, weight in (((24, 24), 0.01), ((31, 18), 0.003), ((40, 57), 0.1)):
        b, blur = torch.rand(shape), ts.PeriodicBlur(ts.psf.gaussian(1.0))
        fused, eager = (kind(weight, fused=fused, **options)(b, blur).image for fused in (True, False))
        torch.testing.assert_close(fused, eager, atol=1e-4, rtol=1e-4)
        graphs.append(counters["stats"]["unique_graphs"])
    assert 0 < graphs[0] == graphs[-1]


@needs_compiler
def test_gradients_pass_through_the_kernels():
    def gradients(fused):
        solver = ts.ADMM(weight, iterations=3, tol=0, fused=fused)
        return torch.autograd.grad(solver(b, ts.PeriodicBlur(psf)).image.square().sum(), (b, psf, weight))

    b, psf, weight = (
        t.requires_grad_() for t in (torch.rand(12, 14), ts.psf.gaussian(1.0), torch.tensor(0.02))
    )
    torch.testing.assert_close(gradients(True), gradients(False), atol=1e-3, rtol=1e-3)


def test_without_a_compiler_it_warns_once_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    program = """
import torch, torchstls as ts
b, blur = torch.rand(16, 16), ts.PeriodicBlur(ts.psf.gaussian(1.0))
for kind in (ts.RSTLS, ts.ADMM):
    assert torch.dist(kind(0.01, fused=True)(b, blur).image, kind(0.01)(b, blur).image) < 1e-2
"""
    run = subprocess.run([sys.executable, "-W", "always", "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("fused=True needs a working compiler") == 1
