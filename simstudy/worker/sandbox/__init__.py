"""The process in which plugins run. It is a plain subprocess of its worker.

Whatever a plugin does there (hang in C, hold the GIL, use all memory, segfault), the worker
keeps its heartbeat and its other tasks, and can kill just this process.
"""
