"""Simulation studies: scenarios x methods x replicates."""
