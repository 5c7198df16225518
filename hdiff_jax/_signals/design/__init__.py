"""A differentiator in physical units, and its file.

- `design`: the class `Design`, and what the step needs of it.
- `parts`: checks on its optional parts: tracking, a moving start, and gains for uneven steps.
- `file`: its JSON file, in every version.
- `units`: gains in physical units, and whether a design suits the step at which it is to run.
"""
