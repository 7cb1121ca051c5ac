"""Constraints and manifolds, as rounds of a solve that has only bounds."""
