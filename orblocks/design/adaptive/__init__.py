"""Regulation against sinusoids whose frequencies are unknown, or measured while it runs."""
