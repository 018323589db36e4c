"""`Restorer` as a module: gradients, calibrations, batches and devices."""

import io

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchstls as ts
from benchmarks.counting import Calls
from tests.gradients.differences import check_each
from tests.restoration.scenes import hook, observe, photograph, psnr
from torchstls import _tensors

PSF = ts.psf.gaussian(1.2, 7)


@pytest.fixture
def blurred():
    return observe(photograph(size=46), PSF, 0.01)[0]


@pytest.mark.parametrize("prior", ["learned", "tv", "points"])
def test_with_a_calibration_the_gradient_is_exact(prior):
    image = observe(photograph("chelsea", 30), PSF, 0.01)[0].double()
    restorer = ts.Restorer(prior=prior, effort="fast").double()
    found = restorer.calibrate(image, PSF)

    def restored(image, strength=None):
        parameters = {} if strength is None else {"log_strength": strength}
        return [torch.func.functional_call(restorer, parameters, (image, found)).image[None]]

    strength = {} if prior == "points" else {"strength": torch.tensor(0.1).double()}
    check_each(restored, {"image": image, **strength}, step=1e-7, tol=1e-3)


def test_restore_is_a_restorer_without_gradients_and_they_reach_the_psf_and_every_weight(blurred):
    restorer, psf = ts.Restorer(), PSF.clone().requires_grad_()
    result = restorer(blurred, psf)
    torch.testing.assert_close(result.image, expected := ts.restore(blurred, PSF).image)
    with torch.no_grad():  # A step that keeps no graph works in place, and rounds otherwise.
        assert torch.equal(restorer(blurred, psf).image, expected)
    gradients = torch.autograd.grad(result.image.square().sum(), [psf, *restorer.parameters()])
    assert all(gradient.isfinite().all() and gradient.abs().max() > 0 for gradient in gradients)
    assert (gradients[0] * PSF).sum().abs() < 1e-3 * gradients[0].abs().max()  # The PSF's scale is no matter.


def test_a_saved_calibration_serves_a_series_and_reads_nothing(blurred, tmp_path, monkeypatch):
    restorer, series = ts.Restorer(), torch.stack([blurred, blurred.flip(0), 1.1 * blurred])[:, None]
    series[1, 0, 20, 20] = 50
    restorer.calibrate(blurred, PSF).save(tmp_path / "found")
    found = ts.Calibration.load(tmp_path / "found")
    monkeypatch.setattr(_tensors, "on_host", lambda x: False)
    with Calls() as calls, torch.no_grad():
        result = restorer(series, found)
    assert calls.reads == 0
    assert_close(result.image[0, 0], ts.restore(blurred, PSF).image, atol=1e-4, rtol=0)
    assert result.weight.unique().numel() == 1
    assert result.mask.nonzero().tolist() == [[1, 0, 20, 20]]
    with pytest.raises(ValueError, match="same channels"):
        restorer(torch.rand(3, 40, 40), found)


def test_the_first_format_of_calibration_opens(request):
    """The file is that of the picture below. Never write it again: users have files like it."""
    found = ts.Calibration.load(request.config.rootpath / "tests/fixtures/calibration-1.npz")
    blurred, sharp = observe(photograph(size=46), PSF, 0.01)
    assert_close(found.psf, PSF)
    assert psnr(ts.restore(blurred, found).image, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [({"x": 1}, "not a calibration"), ({"calibration": '{"format": 99}'}, "later release")],
)
def test_a_file_that_is_no_calibration_is_named(arrays, message):
    file = io.BytesIO()
    np.savez(file, **arrays)
    with pytest.raises(ValueError, match=message):
        ts.Calibration.load(io.BytesIO(file.getvalue()))


def test_eight_images_cost_about_the_calls_of_one(monkeypatch):
    psfs = torch.stack([hook(11).rot90(k) if k % 2 else ts.psf.gaussian(1 + k / 10, 11) for k in range(8)])
    images = torch.stack([observe(photograph(size=58).rot90(k), psfs[k], 0.01)[0] for k in range(8)])[:, None]
    psfs = (psfs + 0.003 * torch.randn_like(psfs))[:, None]
    monkeypatch.setattr(_tensors, "on_host", lambda x: False)
    with Calls() as one:
        alone = ts.restore(images[3:4], psfs[3:4])
    with Calls() as eight:
        together = ts.restore(images, psfs)
    assert eight.operators <= 1.5 * one.operators
    assert eight.reads <= 30
    assert_close(together.image[3:4], alone.image, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "ndim"), [((200,), 1), ((3, 200), 1), ((48, 48), 2), ((3, 48, 48), 2), ((2, 16, 24, 24), 3)]
)
def test_work_that_the_cpu_skips_changes_nothing(shape, ndim, monkeypatch):
    psf = ts.psf.gaussian((1.2,) * ndim, (7,) * ndim)
    scene = torch.rand(shape).gt(0.97) + 0.1
    blurred = ts.ReflexiveBlur(psf, ndim=ndim)(scene) + 0.002 * torch.randn(shape)
    skipping = ts.restore(blurred, psf, ndim=ndim).image
    monkeypatch.setattr(_tensors, "on_host", lambda x: False)
    assert (ts.restore(blurred, psf, ndim=ndim).image - skipping).norm() < 0.01 * skipping.norm()


def test_nothing_depends_on_the_default_device(blurred):
    psf, stars = (
        hook(9) + 0.003 * torch.randn(9, 9),
        torch.poisson(20 + ts.ZeroBlur(PSF)(3e3 * (blurred > 0.9))),
    )
    for image, given in ((blurred.expand(3, -1, -1), psf), (stars, PSF)):
        with torch.device("meta"):
            result = ts.restore(image, given)
        assert torch.equal(result.image, ts.restore(image, given).image)


@pytest.mark.parametrize("prior", ["learned", "tv", "points"])
def test_a_calibrated_restorer_runs_on_a_device_that_has_no_values(blurred, prior):
    restorer = ts.Restorer(prior=prior, effort="fast", weight=1.0 if prior == "points" else None)
    found = restorer.calibrate(blurred, PSF)
    with torch.no_grad():
        result = restorer.to("meta")(blurred.to("meta"), found)
    assert (result.image.device.type, result.image.shape) == ("meta", blurred.shape)


def test_a_users_denoiser_or_network_is_the_prior(tmp_path):
    class Denoiser(nn.Module):
        def forward(self, x, sigma):
            assert (x.ndim, sigma.shape) == (4, (len(x),))
            return ts.TV().prox(x, 10 * sigma**2, iterations=15)

    blurred, sharp = observe(photograph(size=70), hook(), 0.01)
    assert psnr(ts.restore(blurred, hook(), prior=Denoiser()).image, sharp) > psnr(blurred, sharp) + 6
    ts.DeblurNet().save(tmp_path / "own.npz")
    own = ts.restore(blurred, hook(), prior=ts.DeblurNet(tmp_path / "own.npz"))
    assert torch.equal(own.image, ts.restore(blurred, hook(), prior="learned").image)


@pytest.mark.parametrize("shape", [(200,), (12, 16, 16)], ids=["signal", "stack"])
def test_a_users_denoiser_serves_signals_and_stacks(shape):
    class Denoiser(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(torch.tensor(1.0))

        def forward(self, x, sigma):
            return ts.TV().prox(x, self.factor * sigma**2 * 3, ndim=len(shape), iterations=10)

    psf, denoiser = ts.psf.gaussian(1.0, 5, ndim=len(shape)), Denoiser()
    scene = torch.rand([n // 4 for n in shape]).kron(torch.ones([4] * len(shape)))
    blurred, sharp = observe(scene, psf, 0.01, "reflexive")
    image = ts.Restorer(ndim=len(shape), prior=denoiser, boundary="reflexive")(blurred, psf).image
    image.square().sum().backward()
    assert psnr(image.detach(), sharp) > psnr(blurred, sharp) + 4
    assert denoiser.factor.grad != 0


def test_a_blur_gives_its_psf_and_its_boundary():
    blurred, _ = observe(photograph(size=40), PSF, 0.01, "periodic")
    expected = ts.restore(blurred, PSF, boundary="periodic", effort="fast").image
    assert torch.equal(ts.restore(blurred, ts.PeriodicBlur(PSF), effort="fast").image, expected)


@pytest.mark.parametrize(
    "options", [{"effort": "fast"}, {"prior": ts.DeblurNet(), "psf": None}], ids=["fast", "as it is"]
)
@pytest.mark.filterwarnings("ignore:no PSF was found")
def test_every_parameter_gets_a_gradient_as_ddp_expects(options):
    options = {"psf": PSF} | options
    psf, restorer = options.pop("psf"), ts.Restorer(**options)
    restorer(torch.full((40, 40), 0.5), psf).image.sum().backward()
    assert all(x.grad is not None and x.grad.isfinite().all() for x in restorer.parameters())


def test_it_compiles_and_is_deterministic(blurred):
    restorer = ts.Restorer(effort="fast").requires_grad_(False)
    expected = restorer(blurred, PSF).image
    assert torch.equal(torch.compile(restorer, backend="eager")(blurred, PSF).image, expected)
    torch.use_deterministic_algorithms(True)
    try:
        assert_close(restorer(blurred, PSF).image, expected)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("prior", ["learned", "tv", "points"])
def test_a_calibrated_restorer_copies_nothing_to_the_device(prior):
    class Uploads(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
                self.count += not isinstance(args[function is torch.Tensor.new_tensor], torch.Tensor)
            return function(*args, **kwargs or {})

    images = observe(photograph("chelsea", 36), PSF, 0.01)[0].expand(2, -1, -1, -1)
    restorer = ts.Restorer(prior=prior, effort="fast", boundary="periodic", noise=0.01, bounds=(0, 1))
    found = restorer.calibrate(images, PSF)
    restorer(images, found)  # Constants are built once.
    with Uploads() as uploads:
        restorer(images, found)
    assert uploads.count == 0


@pytest.mark.parametrize(("name", "most", "reads"), [("camera", 8000, 80), ("chelsea", 8400, 90)])
def test_calls_and_reads_do_not_grow(name, most, reads):
    """Most of the reads only skip work on the CPU, and another device does not make them."""
    blurred, _ = observe(photograph(name, 262), PSF, 0.01)
    ts.restore(blurred, PSF)  # Constants are built once.
    with Calls() as calls:
        ts.restore(blurred, PSF)
    assert calls.operators <= most
    assert calls.reads <= reads
