"""Every number in the score. `python -m benchmarks.penalties` fits them on random cases."""

PENALTIES = {
    # For being a candidate of this kind. An encoding:
    "linear": 0.0,
    "srgb": 0.07,
    # A PSF:
    "given": 0.0,
    "narrower": 0.1,
    "wider": 0.07,
    "soft scene": -0.03,
    "redrawn": 0.15,
    "sharpened": 0.1,
    "no blur": 0.3,
    # A prior:
    "learned": 0.0,
    "tv": 0.28,
    "points": 0.2,
    "emission": 0.29,
    "sharp emission": 0.31,
    "absorption": 0.25,
    # For each unit of a term:
    "sparsity": 1.0,  # The mean log gradient of the scene.
    "sparsity of encodings": 0.4,
    "spectrum": 0.3,  # The log misfit of the image's spectrum.
    "skewness": -0.03,  # That of the image's detail, toward the side on which the prior has its sources.
    "size of points": -0.5,  # The log of the PSF's size, if the image is made of points.
    "measured": 0.17,  # 1 if the candidate overrules a measurement.
    "other family": 0.15,  # 1 if it is a disk in place of a bell.
}

BLIND = {
    # For a photograph that came with no PSF; `python -m benchmarks.blind` fits these. The kinds of PSF:
    "sharp": 0.0,
    "found": 0.3,
    "mild": -1.0,
    "bell": 0.67,
    "gaussian": 0.62,
    "disk": -0.32,
    "line": -0.19,
    # For each unit of a term:
    "blind srgb": 0.4,  # 1 if the PSF is tried in sRGB. Only the PSF is chosen here, and its encoding later.
    "blind sparsity": 0.44,  # How evenly the scene's gradients are spread.
    "blind spectrum": 1.16,  # The log misfit of the image's spectrum.
    "blind noise": -0.56,  # The log noise, for any blur. In clean data any blur predicts better than none.
    "blind likeness": -1.51,  # The correlation with what the searches found.
}
PENALTIES |= BLIND
