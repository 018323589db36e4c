"""Solvers for ½‖(A + E(e))x - b‖² + ½·psf_weight·‖e‖² + weight·R(x)."""
