"""The gain from below: a periodic input, and the ratio of norms that it attains.

`witness` is the public result, and `attained` is what each of the three methods returns.

- For a differentiator, `worst_orbit` needs no storage function. Read its parts in this order:
  `orbits` (the unknowns), `motion` (the errors and the gain that follow from them), `orbit_loss`
  and `bfgs` (the optimiser), `starts`, `pontryagin` (where to add cells), `stages` (the whole
  search) and `tabulate` (the rows of the result).
- Where that falls short under weak damping, `resonance` finds an orbit without noise.
- For any system, a storage function shows the way. Read `held_inputs` (the motion),
  `worst_feedback`, `stretches` (the parts of it that nearly repeat) and `shooting` (closing them).
"""
