"""One ADMM step on the image: Algorithm 2 of Zhao et al. (2013), for every boundary.

If a transform diagonalises the blur, the data term is part of the linear solve. Otherwise the image lies on the
blur's larger periodic grid, and the data term is split off and masked (Almeida and Figueiredo, 2013).
"""

from operator import gt
from typing import NamedTuple

import torch
from torch import Tensor

from torchstls._fusion import fuse
from torchstls._tensors import power, root, space, tiny
from torchstls.operators.convolution import ConvolutionPlan
from torchstls.operators.frame import Frame
from torchstls.operators.plan import Plan
from torchstls.regularizers.penalty import StencilPenalty
from torchstls.regularizers.stencils import Gradient, Identity
from torchstls.solvers.iteration import State
from torchstls.solvers.problem import Problem
from torchstls.transforms.padding import extend
from torchstls.solvers.splits import (
    DataSplit,
    FeasibleSplit,
    ProxSplit,
    Split,
    StencilSplit,
    counted_differences,
    update,
)


class System(NamedTuple):
    """The linear solve for one PSF: x̂ = from_data·(data or data split)^ + from_splits·(the splits' pull)^."""

    blur: Tensor
    from_data: Tensor
    from_splits: Tensor


class ImageStep:
    def __init__(
        self, problem: Problem, rho: Tensor | None, stride: Tensor | float, relaxation: float
    ) -> None:
        plan = problem.plan
        assert isinstance(plan, ConvolutionPlan)
        self.problem, self.relaxation = problem, relaxation
        self.gain = plan.peak_power().clamp_min(tiny(problem.data))
        self.rho = (self._default_penalty() if rho is None else rho) / stride
        ease = self.rho / self.gain  # The penalty, free of all scales.

        stays_diagonal = problem.psf_weight is None or plan.frame.boundary == "periodic"
        self.data: Tensor | DataSplit
        if plan.diagonal is not None and stays_diagonal and problem.seen is None:
            self.transform = plan.diagonal.transform
            self.frame = Frame.fit(
                plan.shape, plan.shape, (1,) * problem.ndim, (0,) * problem.ndim, "periodic"
            )
            self.data = self.transform.forward(problem.data)
        else:
            self.transform, self.frame = plan.fourier, plan.frame
            seen = problem.data.new_ones(()) if problem.seen is None else problem.seen
            seen = self.frame.place_output(seen.expand(*seen.shape[: -problem.ndim], *plan.out_shape))
            self.data = DataSplit(
                self.frame.place_output(problem.data), seen, (DATA * ease**DATA_P).clamp(1e-3, 1)
            )

        self.splits: list[Split] = []
        self.stiffness = self._add_regularizer()
        if problem.penalty.box or (self.frame.overhangs and self.frame.boundary != "periodic"):
            rho = self.gain * BOX * ease.clamp_min(1e-4) ** BOX_P
            self.splits.append(FeasibleSplit(problem.penalty.box, self.frame, rho))
            self.stiffness = self.stiffness + rho

    def _default_penalty(self) -> Tensor:
        """For a norm, the penalty that makes its shrinkage a fixed share of the image's contrast."""
        problem, degree = self.problem, self.problem.penalty.degree
        if degree == 0:
            return 0.03 * self.gain
        rho = problem.weight
        if degree == 1:
            data, axes = (
                problem.plan.guess(problem.data) if problem.seen is None else problem.guess(),
                space(problem.ndim + 1),
            )
            mean = data.mean(axes, keepdim=True)
            contrast = root(
                ((data - mean).square().mean(axes, keepdim=True) + 1e-6 * mean * mean) / self.gain
            )
            rho = torch.minimum(KAPPA * rho / contrast.clamp_min(tiny(data) ** 0.5), 1e3 * self.gain)
        return rho + 1e-7 * self.gain

    def _add_regularizer(self) -> Tensor:
        """Split the regularizer off, unless the linear solve can take it. Returns its part of that solve."""
        problem, penalty, frame = self.problem, self.problem.penalty, self.frame
        if isinstance(penalty, StencilPenalty):
            stencil, counted = penalty.stencil, None
            fits = frame.grid == frame.shape and stencil.is_diagonal(self.transform)
            if fits and penalty.degree == 2:
                return problem.weight * stencil.power(self.transform)
            if not fits and isinstance(stencil, Identity):
                counted, fits = frame.place_image(problem.data.new_ones(frame.shape)), True
            elif not fits and isinstance(stencil, Gradient) and self.transform.boundary == "periodic":
                on_black = (
                    frame.boundary == "zero" and frame.overhangs and all(map(gt, frame.grid, frame.shape))
                )
                if stencil.boundary == "reflexive" or (stencil.boundary == "zero" and on_black):
                    counted = counted_differences(frame, problem.data, last=stencil.boundary == "zero")
                    stencil, fits = Gradient(problem.data, problem.ndim, "periodic"), True
            if fits:
                self.splits.append(
                    StencilSplit(stencil, penalty.shrinkage, counted, problem.weight, self.rho)
                )
                return self.rho * stencil.power(self.transform)
        self.splits.append(ProxSplit(penalty, frame, problem.weight, self.rho))
        return self.rho

    def system(self, plan: Plan) -> System:
        assert isinstance(plan, ConvolutionPlan)
        if isinstance(self.data, DataSplit):
            blur, share, source = plan.spectrum, self.data.rho, self.data.rho
        else:
            assert plan.diagonal is not None
            blur, share, source = plan.diagonal.eigenvalues, self.gain.new_ones(()), self.data
        inverse = torch.addcmul(self.stiffness + FLOOR * self.gain, power(blur), share).reciprocal()
        pull = self.splits[0].rho if self.splits else 0.0
        return System(blur, blur.conj() * inverse * source, pull * inverse)

    def guess(self) -> Tensor:
        """The data, on the scale that the PSF implies. A PSF to be corrected may be off by a factor of 2."""
        gain = self.gain.sqrt()
        if self.problem.psf_weight is not None:
            gain = torch.where((gain > 0.5) & (gain < 2), 1.0, gain)
        return self.problem.guess() / gain

    def start(self, x: Tensor) -> State:
        frame, keep = self.frame, 1 - self.relaxation
        grid = frame.extend(x) if frame.overhangs else extend(x, frame.before, frame.grid, "reflexive")
        state = {"image": grid, "dual": x.new_zeros(0, *x.shape)}
        for split in self.splits:
            state[split.name] = keep * split.apply(grid)
            if isinstance(split, ProxSplit):
                state["dual"] = split.penalty.start(x)
        if isinstance(self.data, DataSplit):
            assert isinstance(self.problem.plan, ConvolutionPlan)
            blurred = self.transform.filter(grid, self.problem.plan.spectrum)
            state["blurred"] = torch.lerp(blurred, self.data.data, self.data.seen)
            state["data"] = keep * state["blurred"]
        return state

    def __call__(self, state: State, system: System) -> State:
        new, pull = dict(state), None
        for split in self.splits:
            kernel = fuse(update, self.problem.penalty.fused and not isinstance(split, ProxSplit))
            new[split.name], own, new["dual"] = kernel(
                split, state["image"], state[split.name], new["dual"], self.relaxation
            )
            pull = own if pull is None else torch.addcmul(pull, own, split.rho / self.splits[0].rho)
        spectrum = system.from_data
        if isinstance(self.data, DataSplit):
            kernel = fuse(update, self.problem.penalty.fused)
            new["data"], target, _ = kernel(
                self.data, state["blurred"], state["data"], new["dual"], self.relaxation
            )
            spectrum = spectrum * self.transform.forward(target)
        if pull is not None:
            spectrum = torch.addcmul(spectrum, system.from_splits, self.transform.forward(pull))
        new["image"] = self.transform.inverse(spectrum)
        if isinstance(self.data, DataSplit):
            new["blurred"] = self.transform.inverse(spectrum * system.blur)
        return new


KAPPA, DATA, DATA_P, BOX, BOX_P, FLOOR = 4.4, 1.0, 0.5, 1.0, 1.0, 1e-14
