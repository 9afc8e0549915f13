"""Blocks, devices, threads, caches and compiler tuning: how a fit runs, never what it finds."""
