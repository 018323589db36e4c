import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch.testing import assert_close
from torch.utils.data import default_collate
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchstls as ts
from torchstls.integrations.torchvision import RandomBlur


def convolved(image, psf):
    return torch.from_numpy(ndimage.convolve(image.numpy(), psf.numpy(), mode="reflect"))


def test_the_image_has_the_true_psf_and_the_returned_one_is_off_by_the_given_error():
    image, truth = torch.rand(3, 12, 14), torch.rand(3, 4)
    blurred, psf = RandomBlur(lambda: truth, psf_error=0.2)(image)
    assert_close(blurred, convolved(image, truth[None]))
    assert ((psf - truth).norm() / truth.norm()).item() == pytest.approx(0.2)
    assert_close(psf.sum(), truth.sum())


@pytest.mark.parametrize("size", [1, 2, 9])
def test_drawn_psfs_differ_and_follow_the_seed(size):
    image, transform = torch.rand(1, 12, 12), pickle.loads(pickle.dumps(RandomBlur(size, psf_error=0)))
    torch.manual_seed(1)
    blurred, psfs = default_collate([transform(image) for _ in range(12)])
    assert_close(blurred, torch.stack([convolved(image, psf) for psf in psfs]))
    assert_close(ts.ReflexiveBlur(psfs)(image), blurred)
    assert_close(psfs.sum((1, 2, 3)), torch.ones(12))
    assert size < 9 or len(psfs.unique(dim=0)) == 12
    torch.manual_seed(1)
    assert torch.equal(transform(image)[1], psfs[0])


def test_a_sample_keeps_its_structure_and_later_transforms_keep_the_psf():
    image, mask = tv_tensors.Image(torch.rand(3, 10, 10)), tv_tensors.Mask(torch.rand(10, 10) > 0.5)
    pipeline = v2.Compose([RandomBlur(5, psf_error=0), v2.Normalize([0.0], [0.5])])
    sample, psf = pipeline({"image": image, "twin": image, "mask": mask, "label": 3})
    assert isinstance(sample["image"], tv_tensors.Image)
    assert_close(sample["image"].data, 2 * convolved(image, psf))
    assert torch.equal(sample["twin"], sample["image"])
    assert sample["mask"] is mask
    assert sample["label"] == 3


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_whole_numbers_are_rounded(dtype):
    image = (torch.rand(3, 10, 10) * torch.iinfo(dtype).max).to(dtype)
    blurred, psf = RandomBlur(5, psf_error=0)(image)
    assert blurred.dtype == dtype
    assert_close(blurred.float(), convolved(image.float(), psf), atol=0.52, rtol=0)


def test_a_pil_image_stays_one():
    pixels = (255 * torch.rand(10, 12, 3)).byte()
    blurred, psf = RandomBlur(5, psf_error=0)(Image.fromarray(pixels.numpy()))
    expected = convolved(pixels.float(), psf[0, ..., None])
    assert_close(torch.tensor(np.array(blurred)).float(), expected, atol=0.501, rtol=0)


def test_noise_and_another_operator():
    blurred, _ = RandomBlur(5, noise=0.1, blur=ts.ValidBlur)(torch.ones(1, 104, 104))
    assert blurred.shape == (1, 100, 100)
    assert (blurred.mean().item(), blurred.std().item()) == pytest.approx((1, 0.1), rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"psf": 0}, "size"), ({"noise": -1}, "noise"), ({"psf": lambda: torch.ones(3)}, r"shape \(h, w\)")],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        RandomBlur(**options)(torch.rand(1, 8, 8))
