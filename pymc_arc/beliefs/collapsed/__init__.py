"""Draw only the hyperparameters, and hold what is Gaussian given those in closed form.

That serves Gaussian processes, their basis-function approximations, and Gaussian hierarchies.
"""
