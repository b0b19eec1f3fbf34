"""The live page and its routes. Nothing here writes to the topics or the state."""
