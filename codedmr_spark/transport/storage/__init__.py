"""Parcels on disk: how they are written, checked, fetched, and joined into messages."""
