"""Linear operators. A module holds the PSF; its `Plan` for one image size does the arithmetic."""
