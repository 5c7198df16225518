"""What the analysis needs of a system. The errors of a differentiator are one."""
