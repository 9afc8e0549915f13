"""Benchmarks and their inputs. Run each from the checkout, as `python -m scripts.NAME`."""
