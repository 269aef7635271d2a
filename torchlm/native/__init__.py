"""Turns torch code for one fit into machine code that runs many, one to each lane of a vector.

`tape` records the operations, and `lowering` makes a `graph` of them. `assembly` prints that for LLVM, `program` puts
the loop over the fits around it, and `kernel` runs it. `cuda` has these last two for a GPU.
"""
