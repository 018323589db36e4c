"""MATLAB's .mat files: up to version 7 by SciPy, and version 7.3, which is HDF5, by h5py."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.io

from torchstls.io.checks import Request, check_size, require, select_psf
from torchstls.io.picture import Picture, from_array

_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}

_Variables = Mapping[str, tuple[tuple[int, ...], str]]
"""Each variable's shape and MATLAB class."""


def read(path: Path, request: Request) -> Picture:
    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            array = _read_hdf5(path, request)
        else:
            variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
            name = _choose(variables, request)
            array = scipy.io.loadmat(file, variable_names=[name])[name]
    # MATLAB counts rows and columns first, and planes after them.
    return from_array(array, "YX" + "Q" * (array.ndim - 2))


def _read_hdf5(path: Path, request: Request) -> np.ndarray:
    h5py = require("h5py", "MATLAB 7.3 files")
    with h5py.File(path, "r") as file:
        variables = {
            name: (item.shape, bytes(item.attrs.get("MATLAB_class", b"")).decode())
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
        }
        return file[_choose(variables, request)][()].T


def _choose(variables: _Variables, request: Request) -> str:
    numeric = [name for name, (_, kind) in variables.items() if kind in _NUMERIC]
    if not numeric:
        raise ValueError("it holds no full numeric matrix; save the PSF as a variable of its own")
    matrices = [name for name in numeric if math.prod(variables[name][0]) > 1]
    names = matrices if matrices and request.part is None else numeric
    name = names[select_psf(names, request.part)]
    check_size(variables[name][0], request.max_pixels)
    return name
