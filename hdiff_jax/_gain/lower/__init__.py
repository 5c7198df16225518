"""The gain from below: periodic inputs, and the search for the worst one."""
