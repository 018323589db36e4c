"""What the methods share: the call, the problem, the loop, the PSF step and implicit gradients."""
