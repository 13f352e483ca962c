"""Prefect tasks, and the plain functions that map tables to estimators."""
