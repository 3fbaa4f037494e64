"""Fused ops. Each has a plain PyTorch reference, and only this package knows which version runs."""

from .adam import adam_direction, adam_step
from .backend import current_backend, fixed_weights, instruction_set, use_backend, weights_are_fixed
from .chunks import chunk_size
from .crossing import box_crossing, bridge_sums
from .curves import curve_normals, curve_sums
from .fields import (
    cosine_field,
    sine_drift,
    sine_moments,
    square_sine_sum,
    square_sum,
    tanh_cosine_sum,
    tanh_drift,
)
from .key import Key, Purpose
from .march import Stage, march
from .maxima import SHARPNESS, soft_maxima
from .native import noise_later_by
from .noise import noise
from .perceptron import Layer, perceptron, perceptron_and_slope
from .perturb import perturb
from .platen import platen_step
from .precision import full_precision
from .product import product
from .project import Encoding, project
from .repeatable import repeatable
from .ridge import ridge_dense_terms, ridge_terms, ridge_value
from .rotate import Rotated, rotate
from .selection import select_backend
from .series import (
    CLOCK_TERMS,
    TERMS,
    Axis,
    chebyshev,
    clock_powers,
    series,
    series_and_slopes,
    table_rows,
)
from .sine_product import sine_phases, sine_product, sine_units
from .spline import band_factors, solve_bands, spline, spline_basis
from .staying import DURATIONS, box_staying, staying
from .step import euler_step
from .threads import kernel_threads, threads_for_kernels_alone
from .ties import clip, larger, magnitude, positive_part, with_derivatives
from .wide import USUAL_TERMS, Wide, WideWeights, clock_terms, toward

__all__ = [
    "CLOCK_TERMS",
    "DURATIONS",
    "SHARPNESS",
    "TERMS",
    "USUAL_TERMS",
    "Axis",
    "Encoding",
    "Key",
    "Layer",
    "Purpose",
    "Rotated",
    "Stage",
    "Wide",
    "WideWeights",
    "adam_direction",
    "adam_step",
    "band_factors",
    "box_crossing",
    "box_staying",
    "bridge_sums",
    "chebyshev",
    "chunk_size",
    "clip",
    "clock_powers",
    "clock_terms",
    "cosine_field",
    "current_backend",
    "curve_normals",
    "curve_sums",
    "euler_step",
    "fixed_weights",
    "full_precision",
    "instruction_set",
    "kernel_threads",
    "larger",
    "magnitude",
    "march",
    "noise",
    "noise_later_by",
    "perceptron",
    "perceptron_and_slope",
    "perturb",
    "platen_step",
    "positive_part",
    "product",
    "project",
    "repeatable",
    "ridge_dense_terms",
    "ridge_terms",
    "ridge_value",
    "rotate",
    "select_backend",
    "series",
    "series_and_slopes",
    "sine_drift",
    "sine_moments",
    "sine_phases",
    "sine_product",
    "sine_units",
    "soft_maxima",
    "solve_bands",
    "spline",
    "spline_basis",
    "square_sine_sum",
    "square_sum",
    "staying",
    "table_rows",
    "tanh_cosine_sum",
    "tanh_drift",
    "threads_for_kernels_alone",
    "toward",
    "use_backend",
    "weights_are_fixed",
    "with_derivatives",
]
