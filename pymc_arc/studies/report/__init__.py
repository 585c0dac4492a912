"""The report: one page that says how an experiment came out, for a reader who knows no statistics.

``findings.py`` works out the numbers, ``wording.py`` puts them in words, and ``page.py`` fills in
the template ``page.html``.
"""
