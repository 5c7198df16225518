"""Claims about the settling time, and the inequalities that prove them.

Read ``certificate`` (the claim), ``inequality`` (its three conditions), and ``rate`` (the one of
them that involves the system, with its jumps).
"""
