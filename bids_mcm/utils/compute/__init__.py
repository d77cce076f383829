"""Threads, clusters, and the cores and memory that a job was granted."""
