"""What every layer uses: named tolerances, checks of arguments, memory, and arithmetic on one fit or many."""
