"""Figures. None of them needs pyplot or changes a matplotlib setting."""
