"""Read a model that was built from plain arrays, such as ``np.log(frame.price)``.

Such an array is a constant in the graph, with no trace of how it was made. To make it for a new
row, its values are compared with the columns of the user's ``data``. ``origin.py`` is the way in.

1. ``frame.py`` holds ``data`` as numbers.
2. ``search.py`` lists the ways in which an array could have been made from it, with the help of
   ``formulas.py`` and ``lookups.py``.
3. ``matching.py`` settles on one way, or refuses the array. Values may agree by chance, so it
   weighs the signs that ``coincidence.py``, ``derived.py`` and ``time_rivals.py`` find.
4. ``features.py`` turns the matches into a ``Reading``.
5. Once the problem is declared, ``cautions.py`` checks its contexts and outcomes against ``data``.

The thresholds in these modules are round numbers, and rest on no measurement. They trade reading an
array wrongly against refusing one that the user must then spell out as a function.
"""
