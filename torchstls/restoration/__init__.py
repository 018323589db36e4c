"""`restore`: estimate what is unknown, correct the PSF, and deconvolve."""
