"""Readers of the files that hold starts. Each result is written by the folder that makes it."""
