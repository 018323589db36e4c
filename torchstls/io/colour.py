"""The sRGB transfer curve, premultiplied alpha, and inks as light."""

import io

import numpy as np
import torch
from torch import Tensor

from torchstls.io.picture import Picture, plane, transposed
from torchstls.io.storage import Storage


def srgb_to_linear(encoded: Tensor) -> Tensor:
    """The light that sRGB values stand for, with white at 1. The curve goes on past 0 and 1.

    >>> srgb_to_linear(torch.tensor([0.0, 0.5, 1.0]))
    tensor([0.0000, 0.2140, 1.0000])
    """
    curve = ((encoded.clamp_min(0.04045) + 0.055) / 1.055) ** 2.4
    return torch.where(encoded > 0.04045, curve, encoded / 12.92)


def linear_to_srgb(light: Tensor) -> Tensor:
    """The inverse of `srgb_to_linear`."""
    curve = 1.055 * light.clamp_min(0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(light > 0.0031308, curve, light * 12.92)


def white_level(picture: Picture) -> float:
    """The value of white: the top of an 8- or 16-bit type, or else the usual scale that the values fit."""
    pixels = picture.pixels
    if picture.metadata.raw:
        return 65535
    if pixels.dtype in (np.uint8, np.uint16):
        bits = picture.metadata.storage.bits if picture.metadata.storage else None
        return 2 ** (bits or 8 * pixels.itemsize) - 1
    known = np.isfinite(pixels) if picture.missing is None else np.isfinite(pixels) & ~picture.missing
    top = float(np.where(known, pixels, 0).max())
    # Noise and ringing overshoot white, but not by half.
    return next((white for white in (1, 255, 65535) if top <= 1.5 * white), top)


def coverage(picture: Picture) -> np.ndarray:
    """What a premultiplied file's colours are multiplied by. Where nothing shows, they are left alone."""
    assert picture.alpha is not None
    alpha = picture.alpha.take([0], picture.axes.index("C"))
    return np.where(alpha > 0, alpha / (picture.metadata.storage or Storage(alpha.dtype)).opaque, 1)


def unmultiplied(picture: Picture) -> Picture:
    """The picture with its colours as they show, if its file holds them multiplied by alpha."""
    if not picture.metadata.premultiplied or picture.alpha is None:
        return picture.replace(premultiplied=False)
    pixels, storage = np.empty_like(picture.pixels), picture.metadata.storage or Storage(picture.pixels.dtype)
    if Storage(storage.dtype, storage.bits).pack(picture.pixels / coverage(picture), pixels).clipped:
        return picture.replace(premultiplied=False)  # Colours above their alpha were never multiplied.
    return picture.replace(pixels=pixels)


def cmyk_to_rgb(picture: Picture) -> Picture:
    """A CMYK photograph of 8 or 16 bits in sRGB, through its profile if it has one."""
    from PIL import Image, ImageCms

    inks, white = plane(picture.replace(alpha=None), "RGB"), white_level(picture)
    if picture.profile and inks.dtype == np.uint8:
        image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        source, target = ImageCms.ImageCmsProfile(io.BytesIO(picture.profile)), ImageCms.createProfile("sRGB")
        light = np.array(ImageCms.profileToProfile(image, source, target, outputMode="RGB"))
    else:
        light = ((white - inks[..., :3]) * (1 - inks[..., 3:] / white)).round().astype(inks.dtype)
    return picture.replace(pixels=transposed(light, "YXC", picture.axes), colour="rgb", profile=None)
