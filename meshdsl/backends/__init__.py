"""Chips that a plan can run on."""
