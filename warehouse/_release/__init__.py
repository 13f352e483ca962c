"""The files of a release, and how they replace the last one."""
