"""Threads, compiling, sums across ranks, memory, precision, random streams and progress bars."""
