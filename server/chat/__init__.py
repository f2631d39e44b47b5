"""Answering a message: passages, the model, and the turn that stores and counts it once."""
