"""Rollouts: units that start a treatment at different times, and are seen before and after."""
