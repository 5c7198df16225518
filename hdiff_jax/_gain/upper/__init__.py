"""The gain from above: γ̂ for one storage function V, and the best V of a linear family.

The search, for one V. Read it in this order:

    points        the functions on the sphere that are maximised
    search        ascents from one mesh; `probes` and `probe_places` help next to a user's cusps
    bound         from the peaks to γ̂, its status and its derivatives
    blocks        the usual search and the stronger one
    confirm       both of them before anything is reported, as a `result`

The convex fit, which proposes a V. It is one code for NumPy and for traced JAX:

    programme     the linear programme on some `cuts`; `interior`, `basis` and `cholesky` solve it
    level         passes of a solve and a `survey`, after each of which `exchange` moves the cuts
    accuracy      when the passes are done, and `growth`: when the family is too small
    fitter        the levels, one for each size; `plain_fit` makes a result of them
    true_gain     the fit as a JAX function, with the derivatives from `slopes`

`value` is J at one point, for users.
"""
