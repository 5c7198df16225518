"""Lower bounds: searches for admissible inputs that attain a large error.

A search returns `Inputs`, and `witness` turns those into a signal. With sampling, the real step is
run on that signal, so a search may be as rough as it likes. Read in this order:

- `witness`: from inputs to a signal and its errors.
- `corrector`: one step forwards, with the noise that comes nearest to a chosen innovation.
- `target`: at order 2, the invariant set as a guide to the searches.
- `beam`, `backwards`: at order 2, a search forwards for long steps, and one backwards for short.
- `resting_start`, `secant_start`: which of the two is used, from rest and after a moving start.
- `frontier`: the search at order 3.
"""
