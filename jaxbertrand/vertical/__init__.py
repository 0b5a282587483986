"""Suppliers and retailers: a layer that calls the retail game, and changes nothing in it."""
