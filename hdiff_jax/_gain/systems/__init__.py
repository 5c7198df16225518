"""What the analysis needs of a system. The errors of a differentiator are one.

Begin with `problem`, the interface that all else uses. `scope` makes one from the arguments of a
public function, `kinds` has the types of those, and `notation` the names that results show.

- A differentiator has `differentiator_problem`, which rests on `noise` (the critical γ at a given
  noise), `noise_grid` and `worst_noise` (the search over it). `linear` is its exact gain at d = 0.
- A user's `system` holds `equations`. When it is made, `checks` tests them, `balance` finds their
  scales and `cusps` reads where they are not smooth. `system_problem` searches their `branches`.
- `stability` looks for evidence that either is unstable, from the `growth` of an orbit.
"""
