"""Run code where the kernel lets it compute and read files, and stop it at its first attempt to do more.

The guard keeps honest code from acting twice. It is no sandbox for code that tries to escape.
"""
