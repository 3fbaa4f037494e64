"""Fused ops. Each has a plain PyTorch reference, and only this package knows which version runs."""

from .adam import adam_direction, adam_step
from .backend import current_backend, instruction_set, use_backend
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
from .noise import noise
from .perceptron import Layer, perceptron
from .perturb import perturb
from .project import project
from .ridge import ridge_dense_terms, ridge_terms, ridge_value
from .selection import select_backend
from .sine_product import sine_phases, sine_product
from .step import euler_step

__all__ = [
    "Key",
    "Layer",
    "Purpose",
    "adam_direction",
    "adam_step",
    "cosine_field",
    "current_backend",
    "euler_step",
    "instruction_set",
    "noise",
    "perceptron",
    "perturb",
    "project",
    "ridge_dense_terms",
    "ridge_terms",
    "ridge_value",
    "select_backend",
    "sine_drift",
    "sine_moments",
    "sine_phases",
    "sine_product",
    "square_sine_sum",
    "square_sum",
    "tanh_cosine_sum",
    "tanh_drift",
    "use_backend",
]
