"""Logarithms of v and of x, where they bring the value much nearer to a sum of terms.

A control needs v's derivatives as accurately where they are small as where they are large. Most
utilities are sums in some of these logarithms. Without a horizon, paths of prices spread over
orders of magnitude, and a fit in x itself would bend to the few that are furthest out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .feature_search import FeatureSearch
from .fits import Fit, log_coordinates
from .labels import Labels

_ROWS = 1024  # paths that choose the logarithms
_EXACT = 3e-4  # A fit that misses less than this share of the gradients needs no logarithm.
_NEARER = 0.5  # A logarithm is taken only if it cuts the miss, or the tails, to this share.
_SUM = 0.1  # v counts as a sum of terms if one misses less than this share of its gradients.
_POSITIVE = 0.99  # the share of the paths on which a coordinate must be, to have a logarithm
_FLOOR = 0.5  # of the lowest such x, below which its logarithm is continued by a line


class Logarithms(NamedTuple):
    """Which logarithms a fit takes. The fields are `Fit`'s buffers of the same names."""

    logs: Tensor
    sign: Tensor

    @staticmethod
    def of(x: Tensor, values: Tensor, log_x: bool, log_v: bool) -> "Logarithms":
        """One that takes the logarithms that are asked for, as far as the signs of x and v
        allow."""
        sign = values[0].sign()
        low = x.kthvalue(1 + int((1 - _POSITIVE) * len(x)), 0).values
        logs = torch.stack([(low > 0).to(x), torch.where(low > 0, _FLOOR * low, 1)])
        log_x = log_x and bool(logs[0].any())
        log_v = log_v and bool((values * sign > 0).all())
        return Logarithms(logs[: 2 * log_x], sign[: int(log_v)])

    @property
    def kind(self) -> tuple[bool, bool]:
        return len(self.logs) > 0, len(self.sign) > 0

    def stretch(self, x: Tensor, values: Tensor) -> Tensor:
        """The factors by which taking the logarithms multiplies the gradients."""
        factors = torch.ones_like(x)
        if len(self.logs):
            factors = torch.where(self.logs[0] != 0, x.maximum(self.logs[1]), factors)
        return factors / values if len(self.sign) else factors

    def __call__(self, x: Tensor, labels: Labels) -> tuple[Tensor, Labels]:
        values = labels.values.abs().log() if len(self.sign) else labels.values
        return log_coordinates(x, self.logs), Labels(
            values, labels.gradients * self.stretch(x, labels.values)
        )

    def give_to(self, fit: Fit) -> None:
        fit.hold(logs=self.logs, sign=self.sign)


def best_kind(search: FeatureSearch, x: Tensor, labels: Labels) -> tuple[bool, bool]:
    """Whether to take the logarithms of x, and of v."""
    x = x[:_ROWS]
    labels = Labels(*(column[:_ROWS] for column in labels))
    best = (False, False)
    least = search.rest(x, labels.gradients)
    spread = x.std(0)
    for kind in (False, True), (True, False), (True, True):
        exact = (least * spread).norm() < _EXACT * (labels.gradients * spread).norm()
        if exact or (logarithms := Logarithms.of(x, labels.values, *kind)).kind != kind:
            continue
        (y, (_, gradients)) = logarithms(x, labels)
        stretch = logarithms.stretch(x, labels.values)
        rest = search.rest(y, gradients) / stretch
        # It must be much nearer by its own measure, and no further by the plain one.
        measures = (stretch * y.std(0), _NEARER), (spread, 1.0)
        if all((rest * unit).norm() < share * (least * unit).norm() for unit, share in measures):
            best = kind
            least = rest
    return best


def _tails(x: Tensor) -> float:
    """The mean fourth moment of the standardised coordinates."""
    return float(((x - x.mean(0)) / x.std(0)).pow(4).nanmean())


def compact_kind(search: FeatureSearch, x: Tensor, labels: Labels) -> tuple[bool, bool]:
    """Whether to take the logarithms of x, and of v, for an infinite horizon.

    log x is taken if it shortens the tails of the paths, unless v is a sum of terms in x itself.
    Such a sum goes on growing beyond the paths as it should, which it would not do in log x.
    """
    x = x[:_ROWS]
    values, gradients = (column[:_ROWS] for column in labels)
    if not _tails(
        log_coordinates(x, Logarithms.of(x, values, True, False).logs)
    ) < _NEARER * _tails(x):
        return False, False
    rest = search.rest(x, gradients)
    spread = x.std(0)
    return bool((rest * spread).norm() > _SUM * (gradients * spread).norm()), False
