"""The homogeneous function V on which a claim about a gain or a settling time rests.

As data: ``params`` (what each family must hold) and ``storage_claim`` (a claim that holds one).
In Arb: ``charts`` (the surface of states on which V is enclosed), ``families`` (V and ∇V there) and
``polynomial`` (the enclosure that the polynomial family needs).
"""
