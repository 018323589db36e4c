"""Every number in the score. `python -m benchmarks.penalties` fits them on random cases."""

SPARSITY = 1.0
"""The weight of the scene's mean log gradient."""
SPECTRUM = 0.3
"""The weight of the log misfit of the image's spectrum."""
SKEWNESS = 0.03
"""What a prior for sources is let off for each unit by which the image's detail is skewed, up to `MOST_SKEWNESS`."""
MOST_SKEWNESS = 20.0

PENALTIES = {
    # The encoding
    "linear": 0.0,
    "srgb": 0.07,
    # The PSF
    "given": 0.0,
    "narrower": 0.07,
    "wider": 0.07,
    "soft scene": -0.03,
    "redrawn": 0.15,
    "sharpened": 0.1,
    "no blur": 0.4,
    # Added for another size or form of a PSF that was measured, and for sharpening one that is no estimate
    "measured": 0.15,
    # The prior
    "learned": 0.0,
    "tv": 0.28,
    "points": 0.2,
    "emission": 0.25,
    "sharp emission": 0.33,
    "absorption": 0.25,
}
