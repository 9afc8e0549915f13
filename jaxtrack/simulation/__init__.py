"""The simulator: seeded tracks for any detector. docs/simulation.md describes its models."""
