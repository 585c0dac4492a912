"""Read a Bambi model: its own PyMC model, with design rows made by its own terms."""

from pymc_arc.model.bambi.inside import CENTRED, is_centred_inside
from pymc_arc.model.bambi.origin import Bambi, is_bambi

__all__ = ["CENTRED", "Bambi", "is_bambi", "is_centred_inside"]
