"""`Restorer` calibrates an image, cuts it into `tiles`, and hands each to `solve`."""
