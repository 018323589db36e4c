"""Deconvolve images that fit in memory, once everything about them has been estimated."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchstls.operators.blurs import PeriodicBlur, ValidBlur, ZeroBlur
from torchstls.operators.convolution import ConvolutionPlan
from torchstls.operators.reflexive import ReflexiveBlur
from torchstls.regularizers.penalty import Box
from torchstls.restoration.calibration import Estimate
from torchstls.restoration.network import trained
from torchstls.restoration.patches import inpaint
from torchstls.restoration.weight import total_variation
from torchstls.transforms.padding import extend

Bounds = tuple[float | None, float | None]

BLURS = {"unknown": ValidBlur, "periodic": PeriodicBlur, "reflexive": ReflexiveBlur, "zero": ZeroBlur}


def solve(
    images: Tensor,
    bad: Tensor | None,
    estimates: Sequence[Estimate],
    boundary: str,
    bounds: Bounds,
    learned: bool,
    fused: bool,
) -> Tensor:
    """Restore `images` (N, C, *space), whose PSFs have one size."""
    ndim, count = images.ndim - 2, images.shape[:2]
    psf, offset, basis, level = (
        torch.stack(part).to(images) for part in list(zip(*estimates, strict=True))[:4]
    )
    offset = offset.view(*count, *[1] * ndim) * (boundary != "zero")
    inverse = basis.mT / basis.square().sum(-2)[..., None]  # Its columns are orthogonal.

    def to_components(x: Tensor) -> Tensor:
        return (basis.mT @ (x - offset).flatten(2)).view(-1, 1, *x.shape[2:])

    def to_channels(u: Tensor) -> Tensor:
        return (inverse.mT @ u.reshape(*count, -1)).view(*count, *u.shape[2:]) + offset

    box = Box(*(None if side is None else images.new_tensor(side) for side in bounds))
    data, level = to_components(inpaint(images, bad, ndim)), level.view(-1, *[1] * (ndim + 1))
    # A component has the bounds and the bad pixels of its channel, unless channels were mixed.
    is_mixed = bool(basis.count_nonzero() > count.numel())
    limits = [None if side is None or is_mixed else to_components(side.expand_as(offset)) for side in box]
    if bad is not None:
        bad = ((basis.mT != 0).to(data) @ bad.flatten(2).to(data)).view(data.shape) > 0

    blur = BLURS[boundary](psf.repeat_interleave(count[1], 0)[:, None], ndim=ndim)
    plan = blur.plan(data, blur.input_shape(data.shape))
    assert isinstance(plan, ConvolutionPlan)
    solver = total_variation(level, 16 if learned else 60, (limits[0], limits[1]), fused)
    x = solver(data, blur, mask=bad, initial=plan.guess(data)).image

    if learned:
        frame, fourier = plan.frame, plan.fourier
        seen = 1.0 if bad is None else ~bad

        def residual(grid: Tensor) -> Tensor:
            return frame.place_output((data - frame.output(fourier.filter(grid, plan.spectrum))) * seen)

        def project(grid: Tensor) -> Tensor:
            grid = to_components(box.project(to_channels(grid))) if box else grid
            return frame.extend(frame.image(grid)) if frame.overhangs else grid

        grid = frame.extend(x) if frame.overhangs else extend(x, frame.before, frame.grid, "reflexive")
        x = frame.image(trained(x.device)(grid, residual, plan.spectrum, level, project))

    unseen = tuple(k // 2 + 1 - k if boundary == "unknown" else 0 for k in psf.shape[1:])
    return box.project(to_channels(extend(x, unseen, tuple(images.shape[2:]), "zero")))
