"""Families of outcomes."""
