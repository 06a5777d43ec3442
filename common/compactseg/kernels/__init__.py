"""The heavy arithmetic, behind one interface with three back ends: torch's own operations, C for CPUs, and Triton."""
