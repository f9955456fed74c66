"""Maximum likelihood within bounds, one fit to a lane. It knows nothing of models."""
