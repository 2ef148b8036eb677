"""Regularisers R: their values and their proximal maps."""

from sr3gpu.regularizers.balls import L1Ball, L21Ball
from sr3gpu.regularizers.base import BoundRegularizer, bind_regularizer
from sr3gpu.regularizers.penalties import L1, L21

__all__ = ["L1", "L21", "BoundRegularizer", "L1Ball", "L21Ball", "bind_regularizer"]
