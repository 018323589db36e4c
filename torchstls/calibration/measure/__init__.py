"""The first step: find the missing, faulty and clipped pixels, and the noise. It never asks what the scene is."""
