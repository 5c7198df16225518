"""What the analysis needs of a system. The errors of a differentiator are one.

Begin with `problem`, the interface that all else uses. `scope` makes one from the arguments of a
public function, `kinds` has the types of those, and `notation` the names that results show.

- A differentiator has `differentiator_problem`, which rests on `noise` (the critical γ at a given
  noise), `noise_grid` and `worst_noise` (the search over it). `linear` is its exact gain at d = 0.
- A user's `system` has its fields in `system_data`. When it is made, its `assumptions` are checked,
  its `balance` is found and its `cusps` are read. `system_problem` searches its `branches`.
- `stability` looks for evidence that either is unstable, in the growth of a `free_orbit`.
"""
