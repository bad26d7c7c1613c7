"""From one round's updates to cluster models, for each method."""
