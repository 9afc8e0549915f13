"""Designing a detector by gradient. See docs/design.md. No JAX setting is needed."""

from jaxtrack.design.check import Check, check_by_simulation
from jaxtrack.design.optimisation import optimise
from jaxtrack.design.performance import Performance
from jaxtrack.design.result import Design
from jaxtrack.design.spec import Spec
from jaxtrack.design.spec_file import read_spec

__all__ = ["Check", "Design", "Performance", "Spec", "check_by_simulation", "optimise", "read_spec"]
