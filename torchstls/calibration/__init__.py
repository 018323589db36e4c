"""What `restore` finds out about an image before it deconvolves it: one estimate a file.

One principle decides. Numbers are fitted by likelihood, and a choice between models goes to the plainest,
unless another predicts held-out pixels clearly better. Everything is batched, on the image's device.
"""
