"""How a problem is scored. Nothing here is public."""
