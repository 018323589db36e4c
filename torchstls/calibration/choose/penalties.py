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
    "no blur": 0.15,
    # A prior:
    "learned": 0.0,
    "tv": 0.28,
    "points": 0.2,
    "emission": 0.25,
    "sharp emission": 0.27,
    "absorption": 0.25,
    # For each unit of a term:
    "sparsity": 1.0,  # The mean log gradient of the scene.
    "sparsity of light": 1.2,  # The same after decoding sRGB, to compare encodings.
    "local overshoot": 0.06,  # Likewise: the log of how far the scene rises above the data near it.
    "sources in srgb": 0.2,  # The skewness of the image's detail. Sources are measured in linear light.
    "spectrum": 0.3,  # The log misfit of the image's spectrum.
    "skewness": -0.03,  # That of the image's detail, toward the side on which the prior has its sources.
    "size of points": -0.33,  # The log of the PSF's size, if the image is made of points.
    "measured": 0.17,  # 1 if the candidate overrules a measurement.
    "other family": 0.15,  # 1 if it is a disk in place of a bell.
}

BLIND = {
    # For a photograph that came with no PSF; `python -m benchmarks.blind` fits these. The kinds of PSF:
    "sharp": 0.0,
    "found": 0.12,
    "trail": 0.4,
    "mild": -0.43,
    "gaussian": 0.36,
    "disk": -0.07,
    "line": 0.05,
    # For each unit of a term. All are logarithms:
    "blind sparsity": 1.16,  # The scene's mean log gradient.
    "undershoot": 0.5,  # How far the scene lies below the darkest data,
    "overshoot": 0.49,  # and outside their range on either side.
    "change": -0.7,  # How far it lies from the data. That is the reward for a sharper image.
    "contrast": -0.99,  # Its deviation over the data's.
    "smooth residual": 0.26,  # The part of the residual that is not fine noise.
    "blind spectrum": 0.49,  # The misfit of the image's spectrum.
    "blind noise": -0.47,  # The noise, for any blur. In clean data any blur predicts better than none.
    "found twice": -0.65,  # The length of a winding PSF on which the searches in both encodings agree.
}
PENALTIES |= BLIND
