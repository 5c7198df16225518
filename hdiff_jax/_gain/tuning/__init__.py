"""Minimising γ̂ over a system's parameters and the storage function. Read it in this order:

tune            the entry point and its result; `options` checks its arguments
variables       the free parameters, as the optimiser sees them
loop            the steps with optax, and what an objective must provide
smoothed        the objective when V is tuned with the system; `descent` minimises it
best_of_family  the objective when a convex programme fits V anew at each step
optimizers      the default optimisers; `bisection` is the paper's search for L alone
objectives      traceable objectives, for a loop of the user's own
"""
