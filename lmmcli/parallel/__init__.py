"""Run a function many times, here, in worker processes or on a cluster. Nothing here knows of models."""
