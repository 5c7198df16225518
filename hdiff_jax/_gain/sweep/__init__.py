"""γ̂ over a grid of parameters: on all devices, cores and processes, and safe to interrupt."""
