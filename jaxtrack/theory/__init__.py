"""The paper's closed forms, and Fisher information."""
