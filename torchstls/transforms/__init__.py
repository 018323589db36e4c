"""The FFT and the DCT, and the extension of a signal past its ends."""
