"""What `restore` finds out about an image before it deconvolves it. `calibrate` takes the steps in turn:

    measure/, group   the missing and clipped pixels, and the noise propose           PSFs that the true one
    may be; `blind` finds one if none was given score             one number for each candidate, from held-out
    pixels and the table in `penalties` select, estimate  the encoding, the prior and the PSF with the least
    score; then `taps` corrects single taps outcome, record   the `Calibration`, which `storage` writes to a
    file

A sample is one image, or one channel if each has its own PSF. Everything is batched, on the image's device.
"""
