"""Finding the best control u: what is minimised, the minimiser, and fitting a stored control.

Throughout, Q(u) is the running cost of holding u for one time step, plus the mean value after that
step. `q_function.py` defines it.
"""
