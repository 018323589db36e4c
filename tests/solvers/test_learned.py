"""`DeblurNet` and `VariationalEM`."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchstls as ts
from tests.gradients.differences import check_each
from tests.reference import rand
from tests.restoration.scenes import hook, observe, photograph, psnr


def by_tv(blurred, psf, sharp):
    k = len(psf) // 2
    solves = (
        ts.ADMM(w, iterations=30)(blurred, ts.ValidBlur(psf / psf.sum())).image for w in (3e-4, 1e-3, 3e-3)
    )
    return max(psnr(x[..., k:-k, k:-k], sharp) for x in solves)


@pytest.mark.parametrize(("noise", "gain"), [(0.005, 2.0), (0.0, -0.1)])
def test_em_mends_a_noisy_psf_and_leaves_an_exact_one(noise, gain):
    blurred, sharp = observe(photograph(), hook(19))
    given = hook(19) + noise * torch.randn(19, 19)
    solution = ts.VariationalEM()(blurred, ts.ValidBlur(given))
    assert by_tv(blurred, solution.psf, sharp) > by_tv(blurred, given, sharp) + gain
    assert psnr(solution.image[9:-9, 9:-9], sharp) > by_tv(blurred, solution.psf, sharp) - 0.5


@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_the_network_beats_tuned_total_variation_when_told_nothing(name):
    blurred, sharp = observe(photograph(name), hook(), 0.01)
    with torch.no_grad():
        image = ts.DeblurNet()(blurred, ts.ValidBlur(hook())).image
    assert psnr(image[..., 6:-6, 6:-6], sharp) > by_tv(blurred, hook(), sharp) + 0.5


SOLVERS = {
    "DeblurNet": lambda: ts.DeblurNet(stages=2).double(),
    "VariationalEM": lambda: ts.VariationalEM(3, psf_noise=0.01),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_gradients(name):
    solver, mask = SOLVERS[name](), rand(12, 13) < 0.1

    def solve(b, psf, sigma):
        solution = solver(b, ts.ZeroBlur(psf), noise=ts.noise.Gaussian(sigma), mask=mask)
        return [solution.image, solution.psf[None]]

    inputs = {
        "b": rand(1, 3, 12, 13),
        "psf": hook(9).double() + 0.01 * rand(9, 9),
        "sigma": 0.05 + rand(1) / 99,
    }
    check_each(solve, inputs, step=1e-8, tol=1e-3)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("channels", [2, 3])
def test_no_result_depends_on_a_batch_mate_or_on_the_datas_scale(name, channels):
    solver, b = SOLVERS[name](), rand(2, channels, 14, 15)
    psfs = torch.stack([hook(9), ts.psf.disk(2.0, 9)]).double()[:, None]
    together = solver(b, ts.PeriodicBlur(psfs))
    assert_close(
        together.image[1], solver(1e3 * b[1], ts.PeriodicBlur(psfs[1, 0])).image / 1e3, atol=1e-5, rtol=0
    )
    assert solver.to("meta")(b.to("meta"), ts.PeriodicBlur(psfs.to("meta"))).image.shape == b.shape


def test_a_file_of_other_weights_is_named(tmp_path):
    np.savez(tmp_path / "other.npz", x=1)
    with pytest.raises(ValueError, match="does not hold the weights"):
        ts.DeblurNet(tmp_path / "other.npz")


def test_weights_are_saved_under_the_name_given_and_load_into_a_network_of_any_widths(tmp_path):
    small, other = ts.DeblurNet(False, widths=(4, 6, 8)), ts.DeblurNet().double().requires_grad_(False)
    small.save(tmp_path / "tuned.pt")
    other.load_state_dict(ts.DeblurNet(tmp_path / "tuned.pt").state_dict())
    assert_close(other.state_dict(), small.double().state_dict())
    assert not any(x.requires_grad for x in other.parameters())


def test_parameters_are_contiguous_even_from_a_pickle_whose_were_not():
    old = ts.DeblurNet(False, widths=(4,)).to(memory_format=torch.channels_last)
    for network in (ts.DeblurNet(), pickle.loads(pickle.dumps(old))):
        assert all(x.is_contiguous() for x in network.parameters())


@pytest.mark.parametrize("transform", [torch.vmap, partial(torch.compile, fullgraph=True, backend="eager")])
def test_the_network_maps_and_compiles(transform):
    if transform is not torch.vmap and torch.__version__ < "2.14":
        pytest.skip("an older compiler breaks the graph")
    network, blur = ts.DeblurNet(False, stages=1, widths=(4,)), ts.PeriodicBlur(hook(9))
    b = torch.rand(2, 1, 12, 12)
    assert_close(transform(lambda b: network(b, blur).image)(b), network(b, blur).image)


@torch.no_grad()
def test_an_offset_does_not_matter_under_autocast():
    blurred, sharp = observe(photograph(size=48), hook(), 0.01, "periodic")
    network, blur = ts.DeblurNet(stages=2), ts.PeriodicBlur(hook())
    exact = psnr(network(blurred, blur).image, sharp)
    with torch.autocast("cpu", torch.bfloat16):
        assert psnr(network(blurred + 100, blur).image - 100, sharp) > exact - 0.1


@torch.no_grad()
def test_stages_do_not_diverge_at_a_reflexive_boundary():
    psf, noise = ts.psf.gaussian(1.5), ts.noise.Gaussian(0.001)
    blurred, sharp = observe(photograph(size=48), psf, 0.001, "reflexive")
    image = ts.DeblurNet(stages=8)(blurred, ts.ReflexiveBlur(psf), noise=noise).image
    assert psnr(image, sharp) > psnr(blurred, sharp) + 3


def test_three_stages_cost_at_most_60000_multiply_adds_a_grey_pixel():
    network, b = ts.DeblurNet(False, stages=3).to("meta"), torch.empty(512, 512, device="meta")
    with FlopCounterMode(display=False) as counter:
        network(b, ts.PeriodicBlur(hook().to("meta")))
    assert counter.get_total_flops() / 2 <= 60000 * b.numel()


@pytest.mark.parametrize("name", ["camera", "chelsea"])
def test_an_ensemble_beats_the_plain_network_on_a_frame_of_any_shape(name):
    blurred, sharp = observe(photograph(name, 110)[..., :91], hook(), 0.02)
    with torch.no_grad():
        plain, ensembled = (
            ts.DeblurNet(stages=3, ensemble=flag)(blurred, ts.ValidBlur(hook())).image[..., 6:-6, 6:-6]
            for flag in (False, True)
        )
    assert psnr(ensembled, sharp) > psnr(plain, sharp) + 0.02
