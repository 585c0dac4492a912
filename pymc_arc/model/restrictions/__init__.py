"""Guardrails and budgets: as they are declared, as graphs, and at draws of the unknowns."""
