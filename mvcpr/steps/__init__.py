"""Steps that several methods share. Nothing here is public API."""
