"""The KKT system: assembly, factorisation, inertia and refinement. Knows no method."""
