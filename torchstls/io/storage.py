"""How real values are held in a file's numbers."""

from dataclasses import dataclass

import numpy as np

_BLOCK = 1 << 20


@dataclass(frozen=True)
class Storage:
    """A value is `zero + step * number`, for a number of type `dtype` that uses `bits` of its bits."""

    dtype: np.dtype
    bits: int | None = None
    step: float = 1.0
    zero: float = 0.0
    blank: int | None = None
    """The number that stands for a missing value."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and greatest numbers that stand for values."""
        if self.dtype.kind == "f":
            return float(np.finfo(self.dtype).min), float(np.finfo(self.dtype).max)
        low, high = np.iinfo(self.dtype).min, 2**self.bits - 1 if self.bits else np.iinfo(self.dtype).max
        low, high = low + (low == self.blank), high - (high == self.blank)
        return low, high if float(high) == high else np.nextafter(float(high), 0)  # 2⁶³ - 1 rounds up.

    def pack(self, values: np.ndarray, out: np.ndarray, scale: float = 1.0) -> int:
        """Put the numbers nearest to `scale * values` in `out`, and count those that were clipped to fit."""
        (low, high), clipped = self.limits, 0
        if values.dtype == self.dtype and self == Storage(self.dtype) and scale == 1:
            out[...] = values
            return 0
        with np.nditer(
            [values, out],
            ["external_loop", "buffered"],
            [["readonly"], ["writeonly"]],
            op_dtypes=[np.float64, self.dtype],
            buffersize=_BLOCK,
        ) as blocks:
            for block, packed in blocks:
                numbers = (block * scale - self.zero) / self.step
                if self.dtype.kind != "f":
                    numbers.round(out=numbers)
                clipped += int(np.count_nonzero((numbers < low) | (numbers > high)))
                packed[...] = self._marked(numbers.clip(low, high, out=numbers))
        return clipped

    def _marked(self, numbers: np.ndarray) -> np.ndarray:
        if self.dtype.kind == "f":
            return numbers
        missing = np.isnan(numbers)
        if self.blank is not None:
            numbers[numbers == self.blank] += 1
            numbers[missing] = self.blank
        elif missing.any():
            raise ValueError(f"{self.dtype} cannot hold NaN; write a floating-point type")
        return numbers
