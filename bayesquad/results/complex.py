"""The estimate for a function with complex values."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from ..support.arrays import Array, ArrayKind
from ..support.errors import InputError
from .estimate import Estimate, Step, take_outputs
from ..models.surrogate import Surrogate


def _joined(parts: Array) -> Array:
    """Complex numbers from their two parts along the last axis. Either may be infinite."""
    return ArrayKind.of(parts)(torch.view_as_complex(torch.as_tensor(parts).contiguous()))


def _joined_std(parts: Array) -> Array:
    return abs(_joined(parts))


@dataclass(frozen=True, eq=False, repr=False)
class ComplexEstimate(Estimate):
    """The estimate for a complex f, whose real and imaginary parts are modelled as two outputs.

    `std` is the root mean square of the error's modulus. The ends of an interval are complex, and
    bound each part. `kernel` and `model` have both parts of each output, the real one first.
    """

    _parts: Estimate = field(kw_only=True)

    @staticmethod
    def of(parts: Estimate) -> ComplexEstimate:
        """From a real estimate whose last axis holds the real and the imaginary part."""
        given = {item.name: getattr(parts, item.name) for item in fields(parts)}
        given |= {"mean": _joined(parts.mean), "values": _joined(parts.values)}
        return ComplexEstimate(**given | {"std": _joined_std(parts.std)}, _parts=parts)

    def _real(self, columns: Tensor) -> Estimate:
        return replace(self._parts._select(columns), converged=self.converged, message=self.message)

    @property
    def real(self) -> Estimate:
        """The estimate of the real part."""
        return replace(self._real(2 * self._columns()), _shapes=self._shapes)

    @property
    def imag(self) -> Estimate:
        """The estimate of the imaginary part."""
        return replace(self._real(2 * self._columns() + 1), _shapes=self._shapes)

    def _select(self, columns: Tensor) -> Estimate:
        if not take_outputs(
            self.values, columns, 1
        ).imag.any():  # a real output beside complex ones
            return self._real(2 * columns)
        return self.of(self._real(torch.stack([2 * columns, 2 * columns + 1], -1)))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        low, high = self._parts.interval(level)
        return _joined(low), _joined(high)

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, std = self._parts.predict(x)
        return _joined(mean), _joined_std(std)

    @cached_property
    def history(self) -> tuple[Step, ...]:
        return tuple(
            Step(n, _joined(mean), _joined_std(std), _joined(low), _joined(high))
            for n, mean, std, low, high in self._parts.history
        )

    @cached_property
    def _surrogates(self) -> list[Surrogate]:
        raise InputError("This needs a real result. Use result.real or result.imag.")

    def _summary(self) -> str:
        if self.outputs:
            return super()._summary()
        real, imag = (part._summary().removeprefix("Estimate(") for part in (self.real, self.imag))
        return f"Estimate(real: {real.removesuffix(f', {self._count()})')}; imaginary: {imag}"
