"""What a ``Bandit`` delegates to: its state, and the decisions, updates and reports made from it.

======================  ==========================================================================
Declaring               ``routes`` chooses how to hold the posterior; ``rehearsal`` compiles early
The state               ``learner`` holds the posterior and the history; ``live`` shares them
Updating                ``changes``, ``revisions`` and ``restating`` read a call; ``vetting`` checks
Deciding in a space     ``offers`` and ``permitted`` make each round's candidates
Reporting on decisions  ``reports``, ``restraints`` and ``decision_function``
Reporting on rewards    ``summary`` and ``verdict``, from ``judging`` and ``metric``
Exporting draws         ``inference_data`` and ``writing``
======================  ==========================================================================

Start with ``learner``. ``arguments`` has the types of what users pass to a bandit.
"""
