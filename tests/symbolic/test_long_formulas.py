"""Formulas of thousands of terms: their compiled arithmetic, and their form for SymPy."""

import math
import random

import numpy as np
import pytest
import sympy

import tqdsl
from tests.symbolic import models
from tqdsl.symbolic import modular_kernels, quotient, reduction
from tqdsl.symbolic.closed_form import closed_form


@pytest.mark.parametrize(("text", "figure"), models.EACH_QUESTION)
def test_the_quick_way_to_sympy_gives_the_same_expression(text, figure, monkeypatch):
    found = closed_form(tqdsl.parse(text), figure)
    monkeypatch.setattr(quotient, "_MOST_TERMS_FACTORED", math.inf)
    plain = found.quotient.to_sympy(found.symbols)
    monkeypatch.setattr(quotient, "_MOST_TERMS_FACTORED", 0)
    quick = found.quotient.to_sympy(found.symbols)
    assert quick == plain or (not plain.is_Mul and sympy.expand(quick - plain) == 0)


def test_interpolation_equals_elimination_on_a_full_grid(monkeypatch):
    model = tqdsl.parse(models.two_stations(4, 5))
    monkeypatch.setattr(reduction, "_FEW_STATES", 1000)
    eliminated = closed_form(model, "jobs").quotient
    monkeypatch.setattr(reduction, "_FEW_STATES", 0)
    monkeypatch.setattr(reduction, "_NARROW_ENTRIES", 0)
    assert closed_form(model, "jobs").quotient == eliminated


def test_the_kernels_divide_as_python_does():
    prime, draw, lanes = 2**31 - 1, random.Random(0).randrange, modular_kernels.LANES
    left, right = ([prime - 1, 1, *(draw(1, prime) for _ in range(lanes - 2))] for _ in range(2))
    program = [(modular_kernels.INVERT, 2, 1, 0), (modular_kernels.MULTIPLY, 3, 0, 2)]
    inputs = np.array([[x * 2**32 % prime for x in row] for row in (left, right)], np.uint32)
    results, twin = np.empty((1, lanes), np.uint32), np.uint32(-pow(prime, -1, 2**32) % 2**32)
    arguments = np.array(program, np.int32), inputs, np.array([3]), results
    modular_kernels.run(*arguments, np.zeros((5, lanes), np.uint32), np.uint32(prime), twin)
    quotients = (a * pow(b, -1, prime) * 2**32 % prime for a, b in zip(left, right, strict=True))
    assert results[0].tolist() == list(quotients)
