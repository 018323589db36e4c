"""Count what a GPU would wait on: operator calls, and reads of a tensor's values."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_READS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "unique",
    "_unique2",
    "equal",
    "_linalg_check_errors",
)


class Calls(TorchDispatchMode):
    """Within this context, `operators` and `reads` count up."""

    def __enter__(self):
        self.operators = self.reads = 0
        self._patches, listed = contextlib.ExitStack(), torch.Tensor.tolist

        def tolist(tensor):
            self.reads += 1
            return listed(tensor)

        self._patches.enter_context(mock.patch.object(torch.Tensor, "tolist", tolist))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        by_mask = name == "index" and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.operators += name != "detach"  # It does no work, and its count varies with torch's version.
        self.reads += name in _READS or by_mask
        return function(*args, **kwargs or {})
