"""Read a Bambi model, so that its PyMC model can be evaluated at new rows.

Bambi builds a PyMC model whose design matrices are constants. The bandit keeps that model, and
makes new rows of each matrix with the formula's own terms. ``origin.py`` is the way in.

- ``columns.py`` holds the frame as numbers, and ``terms.py`` makes each term a function of those,
  from the copy that ``parsed.py`` takes of it.
- ``predictors.py`` reads the right side of each formula, and ``response.py`` the left, with
  ``success.py`` for its labels. Both find Bambi's constants in the graph by ``constants.py``.
- ``draws.py`` converts posteriors to and from the form in which Bambi hands them out.
- ``inside.py`` notices when a user has passed the PyMC model in place of the Bambi one.

Bambi is optional. It and formulae, its parser, are imported only for type checking.
"""

from pymc_arc.model.bambi.inside import CENTRED_MESSAGE, is_centred_inside
from pymc_arc.model.bambi.origin import BambiOrigin, is_bambi

__all__ = ["CENTRED_MESSAGE", "BambiOrigin", "is_bambi", "is_centred_inside"]
