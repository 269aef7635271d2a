"""Ordinary differential equations: `odeint`, its methods, and the sensitivities of its solutions.

In a `recorded` call the `recorder` notes what `func` does, and `equations` expands that into `expressions`. The
`integrator` then becomes machine code through `compiled`, which `solution` presents to torch as one operator. If `func`
cannot be recorded, the same integrator runs step by step through `eager`.
"""
